"""The table of a fit, and the rival minima below it."""

import math
import textwrap
from typing import Any

import numpy as np

from jaxglob.fitting.roles import WORDS, Role
from jaxglob.problem.layout import Layout

MOST_ROWS = 40
"""A longer table shows its first rows and those with a note."""
MOST_RIVALS, MOST_NAMES, WIDTH = 4, 8, 110
STRONG, MOST_PAIRS = 0.9, 6
"""The least correlation that is printed, and how many are."""
TIE = 1e-4
"""Minima that are closer than this in chi-square are equal."""


def variable_name(layout: Layout, index: int) -> str:
    return short_name(layout.name(index))


def short_name(path: str) -> str:
    """`rate[2]` for `x['rate'][2]`, and `layer.width` for `x['layer']['width']`."""
    return path.replace("['", ".").replace("']", "").removeprefix("x.")


def digits(value: float, error: float, least: int = 6) -> str:
    """With `least` digits, or as many as reach the second digit of the error."""
    ratio = abs(value) / error if 0 < error < math.inf and math.isfinite(value) else 1
    return f"{value:.{min(max(least, math.ceil(math.log10(min(max(ratio, 1), 1e20))) + 2), 16)}g}"


def table(layout: Layout, values: np.ndarray, errors: np.ndarray, roles: np.ndarray) -> str:
    shown = np.sort(np.argsort(roles == Role.FREE, kind="stable")[:MOST_ROWS]).tolist()
    rows = [("name", "value", "stderr", "")] + [
        (
            variable_name(layout, i),
            _value(values[i], errors[i]),
            f"{errors[i]:#.3g}".rstrip("."),
            WORDS[roles[i]][0],
        )
        for i in shown
    ]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    lines = [
        f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {note}".rstrip() for a, b, c, note in rows
    ]
    if len(shown) < layout.size:
        lines.append(f"and {layout.size - len(shown)} more")
    explained = [f"{note}: {text}" for note, text in (WORDS[role] for role in np.unique(roles)) if text]
    return "\n".join([*lines, *([""] if explained else []), *explained])


def correlations(layout: Layout, covariance: np.ndarray) -> str:
    errors = np.sqrt(np.diagonal(covariance))
    with np.errstate(all="ignore"):
        matrix = np.triu(covariance / errors[None] / errors[:, None], 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= STRONG).tolist(), key=lambda pair: -abs(matrix[*pair]))
    lines = [
        f"  {matrix[i, j]:+.3f}  {variable_name(layout, i)} and {variable_name(layout, j)}"
        for i, j in pairs[:MOST_PAIRS]
    ]
    more = [f"  and {len(pairs) - MOST_PAIRS} more"] if len(pairs) > MOST_PAIRS else []
    return "\n".join(["Strong correlations:", *lines, *more]) if pairs else ""


def correlated_residuals(rho: float) -> str:
    """The factor is that on the error of a mean, and so of any variable whose effect changes slowly."""
    factor = float(f"{math.sqrt((1 + rho) / (1 - rho)):.2g}")
    text = (
        f"Neighbouring residuals have a correlation of {rho:.2f}, so the errors above may be about {factor:g} times "
        "too small. Either the model misses a trend, or the noise is correlated: for that, use noise='serial'."
    )
    return textwrap.fill(text, WIDTH)


def rivals(layout: Layout, rows: np.ndarray, excess: np.ndarray, errors: np.ndarray, limit: float) -> str:
    """The other minima whose `excess` in chi-square is below `limit`. Row 0 is the best.

    Minima that tie, as when like terms change places, get one line between them.
    """
    # A minimum within the error bars is no news, and neither is another value of an unidentifiable variable.
    differs = np.abs(rows - rows[0]) > np.where(np.isnan(errors), 1e-3 * np.abs(rows[0]), errors)
    groups: list[list[int]] = []
    for row in np.flatnonzero((excess < limit) & differs.any(axis=1)).tolist():
        if groups and excess[row] - excess[groups[-1][0]] < TIE:
            groups[-1].append(row)
        else:
            groups.append([row])

    paragraphs = []
    if groups and excess[groups[0][0]] < TIE:
        ties = groups.pop(0)
        names = _listed(
            [variable_name(layout, i) for i in np.flatnonzero(differs[ties].any(axis=0)).tolist()]
        )
        subject = "1 other minimum fits" if len(ties) == 1 else f"{len(ties)} other minima fit"
        text = (
            f"{subject} exactly as well, as when terms change places or signs, with other values of {names}."
        )
        paragraphs.append(textwrap.fill(text, WIDTH))
    if groups:
        lines = ["The data cannot tell these minima from the best, and the errors above do not cover them:"]
        for group in groups[:MOST_RIVALS]:
            row = min(group, key=lambda row: differs[row].sum())
            changes = [
                f"{variable_name(layout, i)}={_value(rows[row, i], errors[i], 4)}"
                for i in np.flatnonzero(differs[row]).tolist()
            ]
            twins = f" (and {len(group) - 1} equal to it)" if len(group) > 1 else ""
            text = f"row {row} of minima{twins}, worse by {excess[row]:.2g} in chi-square: {_listed(changes)}"
            lines.append(textwrap.fill(text, WIDTH, initial_indent="  ", subsequent_indent="    "))
        if more := sum(map(len, groups[MOST_RIVALS:])):
            lines.append(f"  and {more} more")
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _value(value: Any, error: Any, least: int = 6) -> str:
    """Without an error, as at a bound, a large value still shows its units and a few decimals."""
    is_large = 1e5 <= abs(value) < 1e12
    return digits(value, 1e-2 if is_large and not 0 < error < math.inf else error, least)


def _listed(entries: list[str]) -> str:
    more = len(entries) - MOST_NAMES
    return ", ".join(entries[:MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
