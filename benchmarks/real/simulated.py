"""Generators of three kinds of problem. Each seed gives new parameters, new sampling and new noise.

The defaults were tuned on the models in `TUNING` alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import i0e, logsumexp

from benchmarks.real.case import Case

Generator = np.random.Generator
Maker = Callable[[Generator], Case]
TURN = 2 * np.pi
ANGLE = (0, TURN)


def _fit(
    name: str, model: Any, t: Any, truth: Any, bounds: Any, noise: float, rng: Generator, **more: Any
) -> Case:
    clean = np.asarray(model(np.array(truth, float), t))
    data = clean + rng.normal(0, noise, clean.shape)
    return Case(name, lambda x, t, y: (model(x, t) - y) / noise, True, bounds, truth, (t, data), **more)


def _likelihood(
    name: str, log_density: Any, data: tuple[Any, ...], truth: Any, bounds: Any, **more: Any
) -> Case:
    return Case(
        name,
        lambda x, *data: -log_density(x, *data).sum(),
        False,
        bounds,
        truth,
        data,
        tolerance=0.05,
        **more,
    )


def _nights(rng: Generator, count: int, years: int) -> np.ndarray:
    """Observations at night in a season of eight months, which gives daily and yearly aliases."""
    days = rng.integers(0, years, count) * 365 + rng.integers(0, 240, count)
    return np.sort(days + rng.normal(0, 0.07, count))


def _decades(rng: Generator, low: float, high: float, count: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _apart(rng: Generator, count: int, low: float, high: float, gap: float) -> np.ndarray:
    """Places in a random order, at least `gap` apart."""
    places = np.sort(rng.uniform(low, high - gap * (count - 1), count)) + gap * np.arange(count)
    return rng.permutation(places)


def _terms(*columns: Any) -> list[float]:
    return np.stack(columns, axis=1).ravel().tolist()


def _columns(x: Any, width: int) -> Any:
    """The parameters of like terms, each as a column against the row of data."""
    return x.reshape(-1, width).T[..., None]


# Unevenly sampled periodic signals.


def sinusoid(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        return x[0] + x[1] * jnp.sin(TURN * t / x[2] + x[3])

    truth = [rng.normal(), 1, _decades(rng, 0.25, 50), rng.uniform(*ANGLE)]
    return _fit(
        "sinusoid", model, _nights(rng, 70, 6), truth, [(-9, 9), (0, 10), (0.2, 100), ANGLE], 0.7, rng
    )


def two_frequencies(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        cosine, sine, frequency = _columns(x, 3)
        return jnp.sum(cosine * jnp.cos(TURN * frequency * t) + sine * jnp.sin(TURN * frequency * t), axis=0)

    heights, phases = np.array([3, 0.8]), rng.uniform(*ANGLE, 2)
    truth = _terms(heights * np.cos(phases), heights * np.sin(phases), rng.uniform(0.05, 5, 2))
    bounds = [(-10, 10), (-10, 10), (0.01, 5)] * 2
    return _fit("two frequencies", model, _nights(rng, 90, 4), truth, bounds, 0.6, rng)


def pulsating_star(rng: Generator) -> Case:
    """Three harmonics, and about 100,000 basins in the period."""

    def model(x: Any, t: Any) -> Any:
        (height, phase), order = _columns(x[2:], 2), np.arange(1.0, 4)[:, None]
        return x[0] + jnp.sum(height * jnp.cos(order * TURN * t / x[1] + phase), axis=0)

    truth = [15, _decades(rng, 0.12, 20), *_terms([0.3, 0.15, 0.08], rng.uniform(*ANGLE, 3))]
    bounds, logs = [(10, 20), (0.1, 50), *[(0, 1), ANGLE] * 3], [i == 1 for i in range(8)]
    return _fit("pulsating star", model, _nights(rng, 60, 9), truth, bounds, 0.05, rng, log_scale=logs)


def periodic_counts(rng: Generator) -> Case:
    def rate(x: Any, t: Any) -> Any:
        return jnp.exp(x[0] + x[1] * jnp.cos(TURN * x[2] * t + x[3]))

    t, truth = _nights(rng, 100, 4), [1.5, 0.5, rng.uniform(0.05, 4), rng.uniform(*ANGLE)]
    data = t, rng.poisson(rate(truth, t)).astype(float)
    bounds = [(-3, 5), (0, 3), (0.01, 4), ANGLE]
    return _likelihood(
        "periodic counts", lambda x, t, k: stats.poisson.logpmf(k, rate(x, t)), data, truth, bounds
    )


def three_modes(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, frequency, phase = _columns(x[1:], 3)
        return x[0] + jnp.sum(height * jnp.sin(TURN * (frequency * t + phase)), axis=0)

    truth = [0.3, *_terms([2, 1, 0.5], rng.uniform(5, 25, 3), rng.uniform(0, 1, 3))]
    t = np.sort(rng.integers(0, 90, 150) + rng.uniform(0, 0.35, 150))
    return _fit("three modes", model, t, truth, [(-5, 5), *[(0, 5), (1, 30), (0, 1)] * 3], 0.4, rng)


def spotted_star(rng: Generator) -> Case:
    """A broad dip once a turn, on a drift. The times are not counted from the first."""

    def model(x: Any, t: Any) -> Any:
        dip = jnp.exp(x[3] * (jnp.cos(TURN * (t / x[4] - x[5])) - 1))
        return x[0] + x[1] * (t - 6000) / 1000 - x[2] * dip

    truth = [1, 0.01, 0.1, rng.uniform(1, 4), _decades(rng, 0.7, 40), rng.uniform()]
    bounds = [(0, 2), (-1, 1), (0, 1), (0.3, 10), (0.5, 60), (0, 1)]
    return _fit("spotted star", model, 5400 + _nights(rng, 120, 4), truth, bounds, 0.015, rng)


def seasonal_rhythm(rng: Generator) -> Case:
    """A fundamental and a stronger first overtone, so that half the period is a good wrong answer."""

    def model(x: Any, t: Any) -> Any:
        angle = TURN * t / x[0]
        return x[1:] @ jnp.stack([t**0, *(f(k * angle) for k in (1, 2) for f in (jnp.cos, jnp.sin))])

    phases = rng.uniform(*ANGLE, 2)
    truth = [_decades(rng, 0.4, 30), 5, *_terms([0.4, 1] * np.cos(phases), [0.4, 1] * np.sin(phases))]
    bounds = [(0.3, 80), (0, 20), *[(-5, 5)] * 4]
    return _fit("rhythm with an overtone", model, _nights(rng, 80, 7), truth, bounds, 0.25, rng)


def heavy_tailed_wave(rng: Generator) -> Case:
    def log_density(x: Any, t: Any, y: Any) -> Any:
        angle = TURN * t / x[0]
        return stats.t.logpdf(y, 4, x[1] + x[2] * jnp.cos(angle) + x[3] * jnp.sin(angle), x[4])

    t, period, phase = _nights(rng, 90, 5), _decades(rng, 0.6, 80), rng.uniform(*ANGLE)
    y = 2 + np.cos(TURN * t / period - phase) + 0.5 * rng.standard_t(4, 90)
    truth, bounds = [period, 2, np.cos(phase), np.sin(phase), 0.5], [(0.5, 200), *[(-9, 9)] * 3, (0.05, 5)]
    return _likelihood("wave in heavy-tailed noise", log_density, (t, y), truth, bounds)


# Sums of like terms, with weak or narrow members.


def gaussian_peaks(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, place, width = _columns(x, 3)
        return jnp.sum(height * jnp.exp(-0.5 * ((t - place) / width) ** 2), axis=0)

    truth = _terms([10, 6, 0.5, 1.2], _apart(rng, 4, 8, 92, 7), [rng.uniform(4, 9), 3, 2, 0.4])
    bounds = [(0, 50), (0, 100), (0.2, 30)] * 4
    return _fit("four Gaussian peaks", model, np.linspace(0, 100, 300), truth, bounds, 0.1, rng)


def lorentzian_peaks(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, place, width = _columns(x[1:], 3)
        return x[0] + jnp.sum(height / (1 + ((t - place) / width) ** 2), axis=0)

    truth = [3, *_terms([40, 25, 8, 2, 3], _apart(rng, 5, 230, 770, 18), [25, 9, 14, 8, 1.5])]
    bounds = [(0, 50), *[(0, 200), (200, 800), (0.7, 100)] * 5]
    return _fit("five Lorentzian peaks", model, np.linspace(200, 800, 400), truth, bounds, 0.3, rng)


def exponentials(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, rate = _columns(x, 2)
        return jnp.sum(height * jnp.exp(-rate * t), axis=0)

    truth = _terms([8, 3, 1, 0.25], np.exp(_apart(rng, 4, np.log(0.02), np.log(60), 1.7)))
    return _fit(
        "four exponentials", model, np.geomspace(3e-3, 200, 120), truth, [(0, 100), (0, 1000)] * 4, 0.004, rng
    )


def oscillators(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, damping, frequency, phase = _columns(x, 4)
        return jnp.sum(height * jnp.exp(-damping * t) * jnp.cos(frequency * t + phase), axis=0)

    truth = _terms([5, 2, 0.25], [0.9, 0.4, 0.1], _apart(rng, 3, 3, 55, 2), rng.uniform(-3, 3, 3))
    bounds = [(0, 20), (0, 10), (0, 60), (-np.pi, np.pi)] * 3
    return _fit("three damped oscillators", model, np.linspace(0, 10, 250), truth, bounds, 0.15, rng)


def voigt_peaks(rng: Generator) -> Case:
    """Pseudo-Voigt lines that share their shape, on a sloping background."""

    def model(x: Any, t: Any) -> Any:
        area, place, width = _columns(x[3:], 3)
        z = ((t - place) / width) ** 2
        shape = x[2] / (np.pi * (1 + z)) + (1 - x[2]) * 0.4697 * jnp.exp(-np.log(2) * z)
        return x[0] + x[1] * (t - 40) + jnp.sum(area / width * shape, axis=0)

    truth = [20, -0.2, 0.4, *_terms([300, 120, 14, 6], _apart(rng, 4, 23, 57, 1.6), [1.1, 0.5, 0.7, 0.12])]
    bounds = [(0, 100), (-5, 5), (0, 1), *[(0, 2000), (20, 60), (0.06, 5)] * 4]
    return _fit("four pseudo-Voigt lines", model, np.linspace(20, 60, 400), truth, bounds, 1.2, rng)


def relaxations(rng: Generator) -> Case:
    """Cole-Cole arcs of an impedance."""

    def model(x: Any, omega: Any) -> Any:
        size, time, power = _columns(x[1:], 3)
        scaled, angle = (omega * time) ** power, power * np.pi / 2
        real, imaginary = 1 + scaled * jnp.cos(angle), scaled * jnp.sin(angle)
        share = size / (real**2 + imaginary**2)
        return jnp.concatenate([x[0] + jnp.sum(share * real, axis=0), jnp.sum(share * imaginary, axis=0)])

    truth = [5, *_terms([100, 30, 3], np.exp(_apart(rng, 3, np.log(1e-5), 0, 2.5)), [0.75, 0.9, 0.97])]
    bounds = [(0, 100), *[(0, 1000), (1e-7, 100), (0.4, 1)] * 3]
    return _fit("three Cole-Cole arcs", model, np.geomspace(0.05, 3e6, 70), truth, bounds, 0.08, rng)


def steps(rng: Generator) -> Case:
    """The losses of mass in a thermogram."""

    def model(x: Any, t: Any) -> Any:
        loss, place, width = _columns(x[1:], 3)
        return x[0] - jnp.sum(loss * jax.nn.sigmoid((t - place) / width), axis=0)

    truth = [100, *_terms([35, 20, 8, 2, 1], _apart(rng, 5, 90, 820, 60), [25, 12, 18, 9, 2])]
    bounds = [(50, 150), *[(0, 100), (30, 900), (1, 100)] * 5]
    return _fit("five logistic steps", model, np.linspace(30, 900, 300), truth, bounds, 0.05, rng)


def resonances(rng: Generator) -> Case:
    """The complex response of a structure, whose modes have either sign."""

    def model(x: Any, f: Any) -> Any:
        size, natural, damping = _columns(x, 3)
        real, imaginary = 1 - (f / natural) ** 2, 2 * damping * f / natural
        share = size / (real**2 + imaginary**2)
        return jnp.concatenate([jnp.sum(share * real, axis=0), jnp.sum(share * imaginary, axis=0)])

    sizes = np.array([1, 0.5, 0.06, 0.015]) * rng.choice([-1, 1], 4)
    truth = _terms(sizes, _apart(rng, 4, 60, 470, 20), [0.05, 0.02, 0.03, 0.006])
    bounds = [(-10, 10), (10, 500), (0.002, 0.3)] * 4
    return _fit("four resonances", model, np.linspace(10, 500, 250), truth, bounds, 0.08, rng)


# Mixtures. The weights are a softmax of logits, of which the first is zero.


def _mixture(name: str, log_density: Any, data: Any, weights: Any, terms: list[float], bounds: Any) -> Case:
    count = len(weights)

    def mixed(x: Any, *data: Any) -> Any:
        shares = jax.nn.log_softmax(jnp.append(0.0, x[: count - 1]))
        return logsumexp(shares[:, None] + log_density(*data, *_columns(x[count - 1 :], len(bounds))), axis=0)

    truth = [*np.log(np.array(weights[1:]) / weights[0]), *terms]
    return _likelihood(name, mixed, data, truth, [(-6, 6)] * (count - 1) + bounds * count)


def normal_mixture(rng: Generator) -> Case:
    weights, means, widths = (
        [0.55, 0.3, 0.1, 0.05],
        _apart(rng, 4, -8, 8, 2.5),
        np.array([1.5, 0.9, 0.6, 0.15]),
    )
    labels = rng.choice(4, 500, p=weights)
    data = (rng.normal(means[labels], widths[labels]),)
    bounds = [(-12, 12), (0.1, 6)]
    return _mixture("four normals", stats.norm.logpdf, data, weights, _terms(means, widths), bounds)


def poisson_mixture(rng: Generator) -> Case:
    weights, roots = [0.5, 0.3, 0.16, 0.04], _apart(rng, 4, 1, 12, 1.8)
    data = (rng.poisson(roots[rng.choice(4, 300, p=weights)] ** 2).astype(float),)
    return _mixture("four Poissons", stats.poisson.logpmf, data, weights, list(roots**2), [(0.1, 300)])


def regression_mixture(rng: Generator) -> Case:
    def log_density(t: Any, y: Any, offset: Any, slope: Any, noise: Any) -> Any:
        return stats.norm.logpdf(y, offset + slope * t, noise)

    weights, offsets, slopes = [0.6, 0.3, 0.1], rng.uniform(-4, 4, 3), _apart(rng, 3, -3, 3, 0.8)
    noises, labels, t = np.array([1.0, 0.6, 0.2]), rng.choice(3, 300, p=weights), rng.uniform(-3, 3, 300)
    data = t, rng.normal(offsets[labels] + slopes[labels] * t, noises[labels])
    bounds = [(-10, 10), (-6, 6), (0.15, 5)]
    return _mixture("three regressions", log_density, data, weights, _terms(offsets, slopes, noises), bounds)


def direction_mixture(rng: Generator) -> Case:
    def log_density(angle: Any, mean: Any, focus: Any) -> Any:
        return focus * (jnp.cos(angle - mean) - 1) - jnp.log(TURN * i0e(focus))

    weights, means, foci = [0.5, 0.3, 0.13, 0.07], _apart(rng, 4, 0.5, 5.8, 1), np.array([3, 10, 30, 150])
    labels = rng.choice(4, 500, p=weights)
    data = (rng.vonmises(means[labels], foci[labels]),)
    return _mixture("four von Mises", log_density, data, weights, _terms(means, foci), [ANGLE, (0.5, 300)])


def lifetime_mixture(rng: Generator) -> Case:
    def log_density(t: Any, life: Any, shape: Any) -> Any:
        z = shape * jnp.log(t / life)
        return jnp.log(shape / t) + z - jnp.exp(jnp.minimum(z, 50))

    weights, lives, shapes = [0.6, 0.3, 0.1], np.exp(_apart(rng, 3, 2, 6, 0.9)), np.array([1.3, 4, 12])
    labels = rng.choice(3, 400, p=weights)
    data = (lives[labels] * rng.weibull(shapes[labels]),)
    return _mixture(
        "three Weibulls", log_density, data, weights, _terms(lives, shapes), [(1, 1000), (0.5, 20)]
    )


# Sums of many terms, whose heights span two decades.


def _falling(count: int, highest: float, lowest: float) -> np.ndarray:
    return np.geomspace(highest, lowest, count)


def many_peaks(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        height, place, width = _columns(x[2:], 3)
        return x[0] + x[1] * t + jnp.sum(height * jnp.exp(-0.5 * ((t - place) / width) ** 2), axis=0)

    peaks = _terms(_falling(10, 40, 0.8), _apart(rng, 10, 5, 95, 3), _decades(rng, 0.4, 3, 10))
    bounds = [(0, 20), (-1, 1), *[(0, 100), (0, 100), (0.2, 20)] * 10]
    return _fit("ten Gaussian peaks", model, np.linspace(0, 100, 400), [4, 0.02, *peaks], bounds, 0.1, rng)


def ringing(rng: Generator) -> Case:
    """Each kind of variable is kept together, and not each term."""

    def model(x: Any, t: Any) -> Any:
        height, damping, frequency, phase = x.reshape(4, -1, 1)
        return jnp.sum(height * jnp.exp(-damping * t) * jnp.cos(frequency * t + phase), axis=0)

    truth = [
        *_falling(7, 8, 0.3),
        *_decades(rng, 0.1, 1.2, 7),
        *_apart(rng, 7, 3, 75, 1.5),
        *rng.uniform(*ANGLE, 7),
    ]
    bounds = [side for side in [(0, 30), (0.02, 10), (0, 80), ANGLE] for _ in range(7)]
    return _fit("seven damped modes", model, np.linspace(0, 8, 300), truth, bounds, 0.05, rng)


def tones(rng: Generator) -> Case:
    def model(x: Any, t: Any) -> Any:
        cosine, sine, frequency = _columns(x, 3)
        return jnp.sum(cosine * jnp.cos(frequency * t) + sine * jnp.sin(frequency * t), axis=0)

    heights, phases = _falling(8, 6, 0.2), rng.uniform(*ANGLE, 8)
    truth = _terms(heights * np.cos(phases), heights * np.sin(phases), _apart(rng, 8, 0.5, 19, 0.25))
    bounds = [(-10, 10), (-10, 10), (0.1, 20)] * 8
    return _fit("eight tones", model, np.sort(rng.uniform(0, 30, 250)), truth, bounds, 0.1, rng)


def counted_lines(rng: Generator) -> Case:
    def rate(x: Any, t: Any) -> Any:
        height, place, width = _columns(x[1:], 3)
        return x[0] + jnp.sum(height / (1 + ((t - place) / width) ** 2), axis=0)

    lines = _terms(_falling(9, 3000, 60), _apart(rng, 9, 10, 290, 8), _decades(rng, 1, 4, 9))
    t, truth, bounds = np.arange(300.0), [20, *lines], [(1, 200), *[(0, 10000), (0, 300), (0.5, 20)] * 9]
    data = t, rng.poisson(rate(np.array(truth), t)).astype(float)
    return _likelihood(
        "nine lines in counts", lambda x, t, k: stats.poisson.logpmf(k, rate(x, t)), data, truth, bounds
    )


def many_normals(rng: Generator) -> Case:
    weights, means, widths = _falling(8, 10, 1), _apart(rng, 8, -20, 20, 3), _decades(rng, 0.25, 1, 8)
    labels = rng.choice(8, 400, p=weights / weights.sum())
    data, bounds = (rng.normal(means[labels], widths[labels]),), [(-25, 25), (0.2, 10)]
    return _mixture("eight normals", stats.norm.logpdf, data, weights, _terms(means, widths), bounds)


TUNING: dict[str, list[Maker]] = {
    "periodic": [sinusoid, two_frequencies, pulsating_star, periodic_counts],
    "sums": [gaussian_peaks, lorentzian_peaks, exponentials, oscillators],
    "mixtures": [normal_mixture, poisson_mixture],
}
HELD_OUT: dict[str, list[Maker]] = {
    "periodic": [three_modes, spotted_star, seasonal_rhythm, heavy_tailed_wave],
    "sums": [voigt_peaks, relaxations, steps, resonances],
    "mixtures": [regression_mixture, direction_mixture, lifetime_mixture],
}
MANY_TERMS: dict[str, list[Maker]] = {
    "sums": [many_peaks, ringing, tones, counted_lines],
    "mixtures": [many_normals],
}
