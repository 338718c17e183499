"""Gaussian priors on variables, which are named as in a printed fit."""

import difflib
import functools
import math
import re
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.fitting.covariance import root_of
from jaxglob.fitting.printing import short_name
from jaxglob.fitting.wrapping import changed
from jaxglob.problem.layout import Layout, array_module, is_traced

Priors = dict[str, tuple[Any, Any]]
"""The mean and the width, by name."""

FARTHEST = 10.0
"""The chi-square of the priors, for each residual, beyond which a fit with unknown noise lets it count for less."""


class Scored(NamedTuple):
    """What a function of residuals returns once it has priors."""

    residuals: Any
    scores: Any
    """(x - mean) / width, for each prior."""


def read_priors(priors: Any, path: str = "x") -> Priors:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict, as in {{'rate': (mean, width)}}; got {priors!r:.80}.")
    found: Priors = {}
    for key, entry in priors.items():
        place = f"{path}.{key}" if isinstance(key, str) else f"{path}[{key}]"
        found |= read_priors(entry, place) if isinstance(entry, Mapping) else _read_pair(place, entry)
    return found


def _read_pair(place: str, pair: Any) -> Priors:
    name = short_name(place)
    try:
        mean, width = (array_module(jax.tree.leaves(part)).asarray(part, float) for part in pair)
    except (TypeError, ValueError):
        raise ValueError(f"The prior for {name} must be a pair (mean, width); got {pair!r:.80}.") from None
    if not is_traced([mean, width]) and not (
        np.isfinite(mean).all() and np.all((width > 0) & (width < np.inf))
    ):
        raise ValueError(
            f"The prior for {name} needs a finite mean and a finite width above 0; got {pair!r:.80}. To fix a "
            "variable, give its value in bounds."
        )
    return {name: (mean, width)}


def scores(priors: Priors, x: Any) -> Any:
    """(x - mean) / width, as one vector."""
    parts = [(_entries(x, name, pair), *pair) for name, pair in priors.items()]
    xp = array_module(jax.tree.leaves(parts))
    return xp.concatenate(
        [
            ((value - mean.astype(value.dtype)) / width.astype(value.dtype)).ravel()
            for value, mean, width in parts
        ]
    )


def slopes_of_scores(priors: Priors, layout: Layout, dtype: np.dtype) -> Any:
    """Their Jacobian in the flat variables."""
    xp, places, rows = array_module(jax.tree.leaves(priors)), np.arange(layout.size, dtype=float), []
    for name, pair in priors.items():
        chosen = _entries(layout.bare(layout.split(places)), name, pair)
        rows.append(
            (chosen.reshape(-1, 1) == places[None]).astype(dtype) / pair[1].astype(dtype).reshape(-1, 1)
        )
    return xp.concatenate(rows)


def as_residuals(scores: Any, residuals: Any, xp: ModuleType) -> Any:
    """Further residuals that add the priors to a likelihood whose level of noise is unknown.

    For M residuals whose squares sum to F, and scores whose squares sum to M u, twice the negative log of the posterior
    is M log(F) + M u. It is least where F exp(u) is, and these make the sum that. Far out, where exp would overflow at
    most starts, its tangent takes its place.
    """
    u, eps = xp.sum(scores**2) / len(residuals), float(np.finfo(scores.dtype).eps)
    u = xp.maximum(u, eps)
    gain = xp.expm1(xp.minimum(u, FARTHEST)) + math.exp(FARTHEST) * xp.maximum(u - FARTHEST, 0)
    return scores * root_of(xp.mean(residuals**2) * gain / u, xp)


def with_priors(fun: Any, priors: Priors, combine: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """`fun`, with `combine(value, scores)` in place of its value."""
    if not priors:
        return fun
    if options.get("jac") is True or callable(options.get("jac")):
        raise ValueError(
            "priors cannot be used with a jac of your own, which would lack their slope. Leave jac out."
        )
    return changed(fun, functools.partial(_combined, combine, priors), options)


def _combined(combine: Any, priors: Priors, value: Any, x: Any) -> Any:
    return combine(value, scores(priors, x))


def _entries(x: Any, name: str, pair: tuple[Any, Any]) -> Any:
    """The leaf of `x` with this name, or the part of one that it names, as in `rate[2]`."""
    leaves = {
        short_name(f"x{jax.tree_util.keystr(path)}"): leaf for path, leaf in jax.tree.leaves_with_path(x)
    }
    leaves = {
        stem: leaf for stem, leaf in leaves.items() if getattr(leaf, "dtype", np.dtype(int)).kind == "f"
    }
    for stem, leaf in leaves.items():
        if not re.fullmatch(rf"{re.escape(stem)}(\[\d+\])*", name):
            continue
        index = tuple(map(int, re.findall(r"\d+", name[len(stem) :])))
        if len(index) > leaf.ndim or any(map(int.__ge__, index, leaf.shape)):
            raise ValueError(f"priors names {name}, but {stem} has shape {leaf.shape}.")
        if any(part.shape not in ((), leaf.shape[len(index) :]) for part in pair):
            raise ValueError(
                f"The mean and the width of the prior for {name} must be numbers, or have its shape "
                f"{leaf.shape[len(index) :]}."
            )
        return leaf[index]
    guess = "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(name, leaves, 1))
    raise ValueError(f"priors names {name!r}, which is not among the real variables {list(leaves)}.{guess}")
