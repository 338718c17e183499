"""The constants of CMA-ES that follow from the size of the population, by N. Hansen's tutorial."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np


class Rates(NamedTuple):
    positive_scale: Any
    negative_scale: Any
    """What turns ln((lambda + 1) / 2) - ln(rank) into a weight, for the better and the worse half."""
    weight_sum: Any
    mu_eff: Any
    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any

    @classmethod
    @functools.cache
    def of(cls, population: int, n: int, diagonal: bool) -> "Rates":
        raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
        positive, negative = np.maximum(raw, 0), np.maximum(-raw, 0)
        mu_eff, mu_eff_negative = (half.sum() ** 2 / np.sum(half**2) for half in (positive, negative))
        speed = (n + 2) / 3 if diagonal else 1
        c_1 = speed * 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, speed * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        negative_sum = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2))
        negative_sum = np.clip((1 - c_1 - c_mu) / (n * c_mu), 0, negative_sum)
        return cls(
            positive_scale=1 / positive.sum(),
            negative_scale=negative_sum / negative.sum(),
            weight_sum=1 - negative_sum,
            mu_eff=mu_eff,
            c_sigma=c_sigma,
            d_sigma=1 + 2 * max(math.sqrt(max(mu_eff - 1, 0) / (n + 1)) - 1, 0) + c_sigma,
            c_c=(4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
            c_1=c_1,
            c_mu=c_mu,
        )


def default_population(size: int) -> int:
    return 4 + int(3 * math.log(size))


def doublings(first: int, largest: int) -> tuple[int, ...]:
    """Populations from `first`, each twice the last, and ending with `largest` if that is larger."""
    return (first,) if first >= largest else (first, *doublings(min(2 * first, largest), largest))
