"""What a user would run: `python script.py PROBLEM SOLVER SEED`. It imports only what it needs, and prints the value.

SciPy is set up as by an expert: in NumPy with the exact gradient where the model allows, so that it never imports JAX.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Posed(NamedTuple):
    fun: Callable[[Any], Any]
    """The residuals, or the value itself."""
    bounds: list[tuple[float, float]]
    gradient: Callable[[Any], Any] | None = None


def wave(xp: Any) -> Posed:
    """A damped wave with an unknown frequency."""
    times = np.linspace(0, 10, 200)

    def model(p: Any, xp: Any) -> Any:
        return p[0] * xp.exp(-p[1] * times) * xp.sin(p[2] * times + p[3])

    def gradient(p: np.ndarray) -> np.ndarray:
        angle, decay = p[2] * times + p[3], np.exp(-p[1] * times)
        sine, cosine = decay * np.sin(angle), p[0] * decay * np.cos(angle)
        return 2 * np.array([sine, -p[0] * times * sine, times * cosine, cosine]) @ (p[0] * sine - data)

    data = model([2.0, 0.2, 7.3, 0.5], np) + 0.1 * np.random.default_rng(0).normal(size=200)
    return Posed(lambda p: model(p, xp) - data, [(0, 5), (0, 2), (0, 20), (-3.2, 3.2)], gradient)


def rastrigin(xp: Any) -> Posed:
    centre = np.random.default_rng(0).uniform(-3, 3, 10)
    return Posed(
        lambda x: xp.sum((x - centre) ** 2 + 10 - 10 * xp.cos(2 * np.pi * (x - centre))),
        [(-5, 5)] * 10,
        lambda x: 2 * (x - centre) + 20 * np.pi * np.sin(2 * np.pi * (x - centre)),
    )


def ode(xp: Any, throw: bool = True) -> Posed:
    """A Lotka-Volterra model, solved by Diffrax with its default adjoint, or in NumPy by `odeint`."""
    times = np.linspace(0, 15, 40)

    def field(_: Any, y: Any, k: Any) -> Any:
        return [k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]]

    def populations(rates: Any) -> Any:
        if xp is np:
            from scipy.integrate import odeint

            return odeint(field, [1, 1], times, (rates.tolist(),), rtol=1e-6, atol=1e-8, tfirst=True)
        import diffrax

        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(lambda *at: xp.array(field(*at))), diffrax.Tsit5(), 0.0, 15.0, 0.1, xp.ones(2)),
            args=rates,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
            throw=throw,
        ).ys

    noise = 0.2 * np.random.default_rng(0).normal(size=(40, 2))
    counts = populations(xp.array([1.5, 1.0, 3.0, 1.0])) + noise
    return Posed(lambda rates: populations(rates) - counts, [(0.1, 10)] * 4)


def annealed(fun: Any, posed: Posed, **options: Any) -> Any:
    import scipy.optimize

    local = {"method": "L-BFGS-B", "jac": posed.gradient, "bounds": posed.bounds}
    return scipy.optimize.dual_annealing(fun, posed.bounds, minimizer_kwargs=local, **options)


def evolved(fun: Any, posed: Posed, solver: str, seed: int) -> Any:
    import scipy.optimize

    options: dict[str, Any] = {}
    if solver.endswith("Diffrax"):
        import jax

        one = jax.jit(fun)
        fun = lambda x: float(one(x))  # noqa: E731
        if "vectorized" in solver:
            many = jax.jit(jax.vmap(one, 1))
            fun = lambda x: np.asarray(many(x.reshape(len(x), -1))).squeeze()  # noqa: E731
            options = {"vectorized": True, "updating": "deferred"}
    return scipy.optimize.differential_evolution(fun, posed.bounds, rng=seed, **options)


def main(problem: str, solver: str, seed: str) -> None:
    is_ours, xp = solver in ("minimize", "least_squares"), np
    if is_ours or solver.endswith("Diffrax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        # Handing each call to another thread can cost SciPy several times the call. jaxglob keeps JAX's default.
        jax.config.update("jax_cpu_enable_async_dispatch", is_ours)
        xp = jax.numpy
    # SciPy cannot go on after an error, so its model returns infinities.
    posed = ode(xp, is_ours) if problem == "ode" else {"wave": wave, "rastrigin": rastrigin}[problem](xp)
    loss = posed.fun if problem == "rastrigin" else lambda x: xp.sum(posed.fun(x) ** 2)
    if is_ours:
        import jaxglob

        fun = loss if solver == "minimize" else posed.fun
        result = getattr(jaxglob, solver)(fun, bounds=posed.bounds, key=int(seed))
    elif solver.startswith("dual_annealing"):
        result = annealed(loss, posed, rng=int(seed))
    else:
        result = evolved(loss, posed, solver, int(seed))
    print(float(result.fun))


if __name__ == "__main__":
    main(*sys.argv[1:])
