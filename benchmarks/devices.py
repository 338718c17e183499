"""The gain from two cores, for one search and for a batch: `python -m benchmarks.devices [--quick]`."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxglob
from benchmarks.common import machine
from benchmarks.fresh import in_fresh_process, timed
from benchmarks.publish import publish
from jaxglob.analysis import table

LANES = 16
ANGLES = np.linspace(0.2, 2.5, 32)
TRUTH = np.array([9.0, 0.3, 1.5])
BOUNDS = [(1, 40), (0, 2), (0, 4)]
BATCH, BATCH_STEPS, BATCH_BUDGET = 2000, 5, 500
FORMS = {"jit(vmap)": 1, "vmap": 1, "jit(shard_map(vmap))": 2}
"""With the number of CPU devices."""
ON_CPU = {"jax_enable_x64": True, "jax_platforms": "cpu"}
# The method, the steps of the simulation, and the budget.
CASES = (("Multistart", 1, 40_000), ("Multistart", 30, 8000), ("Multistart", 1000, 800), ("Auto", 1000, 800))


def swing(x: jax.Array, steps: int) -> jax.Array:
    """The last angles of damped pendulums under a torque. The steps are serial, so threads gain little."""
    stiffness, damping, torque = x

    def step(state: Any, _: None) -> tuple[Any, None]:
        angle, speed = state
        speed += 0.005 * (torque - stiffness * jnp.sin(angle) - damping * speed)
        return (angle + 0.005 * speed, speed), None

    return jax.lax.scan(step, (jnp.asarray(ANGLES), jnp.zeros_like(ANGLES)), length=steps)[0][0]


def misfit(x: jax.Array, data: jax.Array, steps: int) -> jax.Array:
    return jnp.sum((swing(x, steps) - data) ** 2)


def measure(method: str, steps: int, budget: int) -> dict[str, float]:
    solve = functools.partial(
        jaxglob.minimize,
        functools.partial(misfit, steps=steps),
        bounds=BOUNDS,
        args=(swing(TRUTH, steps) + 0.01 * np.cos(40 * ANGLES),),
        method=getattr(jaxglob, method)(lanes=LANES),
        loop="compiled",
        devices=jax.devices() if jax.device_count() > 1 else None,
    )
    _, compile_seconds = timed(solve, max_evals=1)
    result, seconds = timed(solve, max_evals=budget, repeats=3)
    return {"fun": float(result.fun), "seconds": seconds, "compile": compile_seconds}


def compare(method: str, steps: int, budget: int) -> dict[str, Any]:
    one, two = (
        in_fresh_process(measure, method, steps, budget, jax_num_cpu_devices=count, **ON_CPU)
        for count in (1, 2)
    )
    return {
        "search": f"{method}(lanes={LANES})",
        "ODE steps": steps,
        "µs per evaluation, one device": round(1e6 * one["seconds"] / budget, 1),
        "two devices": round(1e6 * two["seconds"] / budget, 1),
        "gain": round(one["seconds"] / two["seconds"], 2),
        "difference in fun": abs(one["fun"] - two["fun"]),
        "compile, s": f"{one['compile']:.1f} / {two['compile']:.1f}",
    }


def measure_batch(form: str) -> dict[str, float]:
    """Many small fits, in one of the `FORMS`."""
    truths = TRUTH * np.linspace(0.5, 1.5, BATCH)[:, None]
    data, fun = jax.vmap(swing, (0, None))(truths, BATCH_STEPS), functools.partial(misfit, steps=BATCH_STEPS)
    solve = jax.vmap(
        lambda data: jaxglob.minimize(fun, bounds=BOUNDS, args=(data,), max_evals=BATCH_BUDGET).fun
    )
    if "shard_map" in form:
        mesh, spec = jax.sharding.Mesh(jax.devices(), "fits"), jax.P("fits")
        solve = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    solve = jax.jit(solve) if "jit" in form else solve
    _, first = timed(solve, data)
    values, seconds = timed(solve, data, repeats=3)
    return {"fun": float(np.sum(values)), "seconds": seconds, "first": first}


def batches() -> list[dict[str, Any]]:
    runs = [
        in_fresh_process(measure_batch, form, jax_num_cpu_devices=devices, **ON_CPU)
        for form, devices in FORMS.items()
    ]
    return [
        {
            "form": form,
            "ms a fit": round(1e3 * run["seconds"] / BATCH, 2),
            "gain": round(runs[0]["seconds"] / run["seconds"], 2),
            "difference in fun": abs(runs[0]["fun"] - run["fun"]),
            "first call, s": round(run["first"], 1),
        }
        for form, run in zip(FORMS, runs, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short case; print and publish nothing")
    quick = parser.parse_args().quick
    tables = {"devices": [compare(*case) for case in tqdm([("Multistart", 1000, 160)] if quick else CASES)]}
    if not quick:
        tables["batches"] = batches()
    for name, rows in tables.items():
        print(text := f"{table(rows)}\nMeasured on {machine()}.")
        if not quick:
            publish("docs/results/scaling.md", name, text)


if __name__ == "__main__":
    main()
