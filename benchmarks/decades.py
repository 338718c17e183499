"""Variables that span decades, with and without `log_scale`: `python -m benchmarks.decades`.

It counts evaluations and times nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob
from benchmarks.common import use_float64
from benchmarks.publish import publish

RUNS, BUDGET, TARGET = 40, 10_000, 1e-8
TIMES, DOSES = np.geomspace(1e-3, 1e6, 30), np.geomspace(1e-7, 1e2, 30)
DECADES = (1e-6, 1e3)


def chain(rates: jax.Array) -> jax.Array:
    """Every second species of six first-order reactions in a row, by implicit Euler steps."""

    def step(amounts: jax.Array, interval: jax.Array) -> tuple[jax.Array, jax.Array]:
        inflow, updated = 0.0, []
        for amount, rate in zip(amounts, rates, strict=True):
            updated.append((amount + interval * inflow) / (1 + interval * rate))
            inflow = rate * updated[-1]
        return jnp.stack(updated), jnp.stack(updated[1::2])

    return jax.lax.scan(step, jnp.eye(6)[0], np.diff(TIMES, prepend=0))[1]


def binding(p: jax.Array) -> jax.Array:
    return sum(p[i] * DOSES / (p[i + 1] + DOSES) for i in (0, 2, 4))


def decays(p: jax.Array) -> jax.Array:
    return sum(p[i] * jnp.exp(-p[i + 1] * TIMES) for i in (0, 2, 4))


def misfit(model: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array, jax.Array], jax.Array]:
    return lambda x, truth: jnp.sum((model(x) - model(truth)) ** 2) / jnp.sum(model(truth) ** 2)


def rastrigin(x: jax.Array, truth: jax.Array) -> jax.Array:
    return jnp.sum((x - truth) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - truth)))


FUNCTIONS = {
    "chain": misfit(chain),
    "binding": misfit(binding),
    "decays": misfit(decays),
    "ripples": rastrigin,
}


class Case(NamedTuple):
    function: str
    limits: tuple[float, float]
    truth: Callable[[np.random.Generator], np.ndarray]


def three_terms(rng: np.random.Generator) -> np.ndarray:
    return 10 ** rng.uniform([-0.3, -5, -0.3, -3, -0.3, -1], [0.3, -4, 0.3, -2, 0.3, 1])


CASES = {
    "Six rates of a reaction chain": Case("chain", DECADES, lambda rng: 10 ** rng.uniform(-4, 1, 6)),
    "The same": Case("chain", (0, 1e3), lambda rng: 10 ** rng.uniform(-4, 1, 6)),
    "Binding at three sites": Case("binding", DECADES, three_terms),
    "Three exponential decays": Case("decays", DECADES, three_terms),
    "Rastrigin, where the limit only means positive": Case(
        "ripples", (1e-9, 10), lambda rng: rng.uniform(1, 9, 6)
    ),
    "The same, moved": Case("ripples", (10, 20), lambda rng: rng.uniform(11, 19, 6)),
}


def measure(case: Case, log_scale: bool) -> str:
    counts = []
    for key in range(RUNS):
        result = jaxglob.minimize(
            FUNCTIONS[case.function],
            bounds=[case.limits] * 6,
            args=(case.truth(np.random.default_rng(key)),),
            log_scale=log_scale,
            max_evals=BUDGET,
            target=TARGET,
            key=key,
        )
        counts.append(int(result.nfev) if result.success else np.inf)
    median = np.median(counts)
    return f"{np.isfinite(counts).sum()} | {f'{median:,.0f}' if median < np.inf else f'over {BUDGET:,}'}"


def main() -> None:
    use_float64()
    lines = [
        f"| Problem | Bounds | Default: solved of {RUNS} | Evaluations | `log_scale=True`: solved | Evaluations |",
        "|---|---|---|---|---|---|",
    ]
    for name, case in CASES.items():
        limits = "({:g}, {:g})".format(*case.limits)
        lines.append(f"| {name} | {limits} | {measure(case, False)} | {measure(case, True)} |")
        print(lines[-1], flush=True)
    publish("docs/variables.md", "decades", "\n".join(lines))


if __name__ == "__main__":
    main()
