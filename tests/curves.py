"""Ordinary models with three parameters, for comparing `curve_fit` with SciPy's. Each takes NumPy or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    model: Any
    x: np.ndarray
    truth: tuple[float, float, float]

    def written_with(self, xp):
        return lambda x, a, b, c: self.model(xp, x, a, b, c)

    def draw(self, rng):
        """Noisy data, and the options of a user who guesses within a factor of three."""
        truth = np.array(self.truth) * rng.uniform(0.8, 1.25, 3)
        clean = self.model(np, self.x, *truth)
        sigma = np.ptp(clean) * 10 ** rng.uniform(-3, -1) * rng.uniform(0.5, 2, len(clean))
        options = {"p0": truth * 3 ** (rng.uniform(-1, 1, 3) * rng.choice([0.1, 1]))}
        if rng.random() < 0.4:
            options["sigma"] = sigma
        if rng.random() < 0.4:
            reach = rng.choice([4, 1e3, np.inf])
            options["bounds"] = np.where(truth < 0, reach * truth, 0), np.where(truth > 0, reach * truth, 0)
        return clean + sigma * rng.normal(size=len(clean)), options


def grid(first, last):
    return np.linspace(first, last, 40)


FAMILIES = {
    "decay": Family(lambda xp, x, a, b, c: a * xp.exp(-x / b) + c, grid(50, 3000), (80, 450, 20)),
    "fast decay": Family(lambda xp, x, a, b, c: a * xp.exp(-b * x) + c, grid(0, 2e-8), (3e-6, 2e8, -1e-6)),
    "growth": Family(lambda xp, x, a, b, c: a * xp.exp(b * x) + c, grid(0, 60), (2, 0.15, 300)),
    "peak": Family(lambda xp, x, a, b, c: a * xp.exp(-(((x - b) / c) ** 2)), grid(400, 700), (1e4, 530, 25)),
    "resonance": Family(lambda xp, x, a, b, c: a / (1 + ((x - b) / c) ** 2), grid(3e9, 7e9), (0.2, 5e9, 2e8)),
    "logistic": Family(lambda xp, x, a, b, c: a / (1 + xp.exp(-b * (x - c))), grid(0, 100), (5e5, 0.12, 45)),
    "wave": Family(lambda xp, x, a, b, c: a * xp.sin(b * x + c), grid(0, 6), (2, 4, 1)),
    "power": Family(lambda xp, x, a, b, c: a * xp.power(x, b) + c, np.geomspace(1, 1e3, 40), (5, -0.7, 0.3)),
    "dose": Family(
        lambda xp, x, a, b, c: a / (1 + xp.power(x / b, c)), np.geomspace(1e-9, 1e-4, 40), (100, 3e-7, 1.2)
    ),
    "Arrhenius": Family(
        lambda xp, x, a, b, c: a * xp.exp(-b / (8.314 * x)) + c, grid(280, 360), (1e9, 5e4, 2)
    ),
    "logarithm": Family(lambda xp, x, a, b, c: a * xp.log(x + b) + c, grid(0, 20), (3, 0.5, -2)),
    "parabola": Family(
        lambda xp, x, a, b, c: a + b * x + c * xp.square(x), grid(1980, 2020), (4e4, -40, 0.01)
    ),
}
