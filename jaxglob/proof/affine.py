"""Affine forms with terms of second order. Over a box, in which d in [-1, 1]^n places the point, a value is

    c + sum_j A_j d_j + sum_{j <= k} B_jk q_jk,    within an error e,

where q_jk = d_j d_k, and q_jj = 2 d_j^2 - 1. Unlike a range, a form remembers how values move together, and its error
falls with the cube of the box's width.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglob.proof.elementary import LARGEST_LINEAR, UNDERFLOW
from jaxglob.proof.intervals import ROUNDING, Interval, outward

Entries = Mapping[Any, Any]
"""Arrays by variable j, or by pair (j, k). What is missing is 0."""


@dataclasses.dataclass(frozen=True)
class Form:
    centre: Any
    terms: Entries
    error: Any
    """Infinite where nothing is known but the range."""
    blame: Entries
    """An estimate of each variable's part in the error. It only decides where boxes are split."""
    range: Interval

    @functools.cached_property
    def slopes(self) -> Entries:
        return {key: term for key, term in self.terms.items() if isinstance(key, int)}

    @functools.cached_property
    def linear_radius(self) -> Any:
        return sum(map(np.abs, self.slopes.values()))

    @functools.cached_property
    def radius(self) -> Any:
        bends = (np.abs(term) for key, term in self.terms.items() if isinstance(key, tuple))
        return sum(bends, self.linear_radius + self.error) * (1 + (len(self.terms) + 1) * ROUNDING)

    @functools.cached_property
    def size(self) -> Any:
        return np.abs(self.centre) + self.radius

    @functools.cached_property
    def shares(self) -> Entries:
        """Of each variable in the width of the range."""
        parts = {j: np.abs(slope) + self.blame.get(j, 0) + UNDERFLOW for j, slope in self.slopes.items()}
        scale = 1 / sum(parts.values(), UNDERFLOW)
        return {j: part * scale for j, part in parts.items()}

    @classmethod
    def flat(cls, enclosure: Interval, shares: Entries) -> "Form":
        """The form that knows only the range."""
        middle, radius = middle_and_radius(enclosure)
        is_moderate = enclosure.largest < LARGEST_LINEAR
        centre, error = np.where(is_moderate, middle, 0), np.where(is_moderate, radius, np.inf)
        blame = mix((np.fmin(radius, LARGEST_LINEAR), shares))
        return cls(centre, dict.fromkeys(shares, np.zeros(1)), error, blame, enclosure)

    def tightened(self) -> "Form":
        """With the range that both the form and the old range allow."""
        radius = np.where(self.size < np.inf, self.radius, np.nan)
        return self._with(range=self.range.meet(outward(self.centre - radius, self.centre + radius)))

    def settled(self, fresh: Any, shares: Entries) -> "Form":
        """Blames the `fresh` part of the error by `shares`, and keeps only the range where that says more."""
        form, blame = self.tightened(), mix((None, self.blame), (fresh, shares))
        half_width = (form.range.hi - form.range.lo) / 2
        is_useful = (form.error <= half_width + 1e-12 * form.size) & (form.size < LARGEST_LINEAR)
        if is_useful.all():
            return form._with(blame=blame)
        flat = Form.flat(form.range, shares)
        return Form(
            np.where(is_useful, form.centre, flat.centre),
            {key: np.where(is_useful, term, 0) for key, term in form.terms.items()},
            np.where(is_useful, form.error, flat.error),
            {j: np.where(is_useful, part, flat.blame[j]) for j, part in blame.items()},
            form.range,
        )

    def _with(self, **changes: Any) -> "Form":
        """For another range or blame. It keeps the sums that have been worked out."""
        form = dataclasses.replace(self, **changes)
        vars(form).update(
            {name: value for name, value in vars(self).items() if name not in (*changes, "shares")}
        )
        return form


class Cross(NamedTuple):
    """(a - m) (b - q), as the product of the linear parts of a and b within an error of third order."""

    a: Form
    b: Form
    error: Any

    @classmethod
    def of(cls, a: Form, m: Any, b: Form, q: Any, radius_b: Any) -> "Cross":
        """`radius_b` is no less than |b - q|."""
        rest_a = np.abs(a.centre - m) + (a.radius - a.linear_radius)
        rest_b = np.abs(b.centre - q) + (b.radius - b.linear_radius)
        rounding = 1e-12 * b.linear_radius
        return cls(a, b, (rest_a * radius_b + a.linear_radius * (rest_b + rounding)) * (1 + 1e-12))

    def added_to(self, form: Form, factor: Any) -> Form:
        """The error of `form` must hold that of this product already."""
        products = []
        for j, first in self.a.slopes.items():
            for k, second in self.b.slopes.items():
                products.append({(min(j, k), max(j, k)): (factor / 2 if j == k else factor) * first * second})
        bends = mix(*((None, product) for product in products))
        centre = form.centre + sum(term for (j, k), term in bends.items() if j == k)
        terms = mix((None, form.terms), (None, bends))
        return Form(centre, terms, form.error + ROUNDING * np.abs(centre), form.blame, form.range)


def middle_and_radius(x: Interval) -> tuple[Any, Any]:
    middle = x.lo / 2 + x.hi / 2
    return middle, np.maximum(x.hi - middle, middle - x.lo) * (1 + ROUNDING)


def mix(*parts: tuple[Any, Entries]) -> dict[Any, Any]:
    """The sum of the entries, each times its weight. A weight of None saves that product."""
    total: dict[Any, Any] = {}
    for weight, entries in parts:
        for key, entry in entries.items():
            entry = entry if weight is None else weight * entry
            total[key] = total[key] + entry if key in total else entry
    return total


def combination(parts: Sequence[tuple[Any, Form]], offset: Any, error: Any, enclosure: Interval) -> Form:
    """For a value that is within `error` of `offset` plus a weighted sum of one or two others.

    It allows for eight roundings of each term and of the offset, which leaves some to the caller.
    """
    centre = sum((weight * form.centre for weight, form in parts), offset)
    sized = [(np.abs(weight), form) for weight, form in parts]
    inherited = sum(size * (form.error + 2 * ROUNDING * form.size) for size, form in sized)
    error = (error + inherited + 2 * ROUNDING * np.abs(offset)) * (1 + 4 * ROUNDING) + UNDERFLOW
    terms = mix(*((weight, form.terms) for weight, form in parts))
    return Form(centre, terms, error, mix(*((size, form.blame) for size, form in sized)), enclosure)
