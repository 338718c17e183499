"""A few calls of a black box before its fit, to learn whether the search needs longer steps."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.blackboxes.calls import lengths_at
from jaxglob.fitting import digits, linearising
from jaxglob.fitting.digits import Coarseness
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Box

SEARCH_SHARE = 1 / 4
"""Empirical, of the best step for a centred difference. Those of the search are one-sided."""


class Trial(NamedTuple):
    coarseness: Coarseness
    calls: int = 0
    least_shares: np.ndarray | None = None
    """If the black box has few digits, the shortest steps for the search, as shares of the variables' lengths."""

    @classmethod
    def none(cls, call: Call) -> "Trial":
        return cls(Coarseness(np.zeros(call.functions.layout.size, call.functions.dtype)))

    @classmethod
    def of(cls, call: Call, most_calls: int) -> "Trial":
        variables, box, found = (
            call.setup.plan.variables,
            Box.of(call.settings.box),
            cls.none(call).coarseness,
        )
        x = box.x0 if variables.has_x0 else _somewhere(box)
        is_integer = np.isin(np.arange(len(x)), variables.integers)
        x = np.where(is_integer, np.clip(np.round(x), np.ceil(box.lower), np.floor(box.upper)), x)
        limits = (np.where(is_integer, x, side) for side in (box.lower, box.upper))
        with linearising.host_sampler(call.functions, False) as sampler:
            counted = linearising.Counted(sampler)
            # An error is for the search to meet, which knows how to report it.
            with contextlib.suppress(Exception):
                if (sample := next(counted([x]))).output is not None:
                    place = linearising.sampled_place(counted, x, sample, *limits)
                    found = digits.measure(place, ~is_integer, found, most_calls - 1)
        if not found.steps.any():
            return cls(found, counted.calls)
        lengths = lengths_at(Space.unpack(variables, call.settings.box), x[None])[0]
        return cls(found, counted.calls, SEARCH_SHARE * found.steps / lengths)


def _somewhere(box: Box) -> np.ndarray:
    """A point of the start region. It is off the centre, where a height of zero would hide the other variables."""
    lower, upper = np.maximum(box.lower, box.start_lower), np.minimum(box.upper, box.start_upper)
    with np.errstate(all="ignore"):
        inside = 0.62 * lower + 0.38 * upper
    return np.where(np.isfinite(inside), inside, np.clip(1, lower, upper)).astype(lower.dtype)
