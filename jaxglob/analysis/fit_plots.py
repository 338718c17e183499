"""Plots of a fit, and of its profile likelihoods."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglob.analysis.likelihood import Curve, Intervals
from jaxglob.analysis.plots import new_axes
from jaxglob.fitting.result import Fit, half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_POINTS = 600
MOST_COLUMNS = 3


def plot_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    *,
    fit: Fit | None = None,
    confidence: float = 0.95,
    sigma: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data with the fitted curve, above a panel of the residuals, data less model.

    Args:
        model: The fitted model as a function of the independent variable alone, such as `lambda t: f(t, *popt)`.
            With `fit`, a JAX function `model(t, x)` of the parameters too. It is given increasing values.
        xdata: A vector.
        ydata: A vector like it, or a matrix with a column for each series.
        fit: A result of `least_squares` or `maximum_likelihood`, from which to draw a confidence band in both panels.
        confidence: The share of data sets whose band should hold the true curve, at any one place.
        sigma: The standard deviations of `ydata`. They are drawn as bars, and the residuals are divided by them.
        ax: Where to draw. The residuals go in an inset below it, `ax.child_axes[0]`.

    Returns:
        The axes of the data: `ax`, or those of a new figure.
    """
    x, y = np.asarray(xdata, float), np.asarray(ydata, float)
    if x.ndim != 1 or y.ndim not in (1, 2) or len(y) != len(x) or not np.isfinite(x).all():
        raise ValueError(
            f"xdata must be a finite vector, and ydata have a row for each entry; got shapes {x.shape} and {y.shape}."
        )
    knots = np.unique(x)
    # Dividing each gap evenly gives a smooth curve on a logarithmic axis too.
    parts = max(CURVE_POINTS // len(knots), 1)
    grid = np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)
    curves, bands = _curves(model, grid, fit, confidence)
    if curves.shape != (len(grid), *y.shape[1:]):
        raise ValueError(
            f"model must give a row like those of ydata for each of {len(grid)} values; got shape {curves.shape}."
        )
    bars = None if sigma is None else np.broadcast_to(np.asarray(sigma, float), y.shape).reshape(len(x), -1)
    y, curves = y.reshape(len(x), -1), curves.reshape(len(grid), -1)
    places, order = np.searchsorted(knots, x) * parts, np.argsort(x)
    misses = (y - curves[places]) / (1 if bars is None else bars)

    ax = ax or new_axes()
    below = ax.inset_axes((0, -0.36, 1, 0.32), sharex=ax)
    for series in range(y.shape[1]):
        colour, spread = f"C{series % 10}", None if bars is None else bars[:, series]
        ax.errorbar(x, y[:, series], spread, fmt="o", markersize=3, elinewidth=0.8, color=colour, alpha=0.7)
        ax.plot(grid, curves[:, series], color=colour)
        below.plot(x, misses[:, series], "o", markersize=3, color=colour, alpha=0.7)
        if bands is not None:
            curve, band = curves[:, series], bands.reshape(len(grid), -1)[:, series]
            style: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0}
            ax.fill_between(grid, curve - band, curve + band, **style)
            band = (band[places] / (1 if spread is None else spread))[order]
            below.fill_between(x[order], -band, band, **style)
    below.axhline(0, color="0.4", linewidth=0.8)
    below.set_ylabel("residual" if sigma is None else "residual / sigma")
    ax.tick_params(labelbottom=False)
    ax.xaxis.get_offset_text().set_visible(False)
    return ax


def _curves(
    model: Any, grid: np.ndarray, fit: Fit | None, confidence: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The model on the grid, and the half-width of its band."""
    if fit is None:
        return np.asarray(model(grid), float), None
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError(
            "fit must be the result of one call of least_squares or maximum_likelihood. Take a member out of a "
            "batch first."
        )
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}.")
    curves, errors = (np.asarray(part, float) for part in fit.derived(lambda x: model(grid, x)))
    return curves, half_width(fit, confidence) * np.where(np.isfinite(errors), errors, np.nan)


def plot_likelihood(intervals: Intervals, *, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """A panel for each profiled variable: its deviance, the threshold as a dashed line, and the interval shaded.

    Args:
        intervals: The outcome of `profile_likelihood`.
        axes: Where to draw, one for each profile. By default a new figure.

    Returns:
        The axes, one for each profile.
    """
    count = len(intervals.curves)
    if axes is None:
        figure = new_axes().get_figure(root=True)
        assert figure is not None
        figure.clear()
        rows = math.ceil(count / MOST_COLUMNS)
        columns = math.ceil(count / rows)
        figure.set_size_inches(0.6 + 2.7 * columns, 2.6 * rows)
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) < count:
        raise ValueError(f"There are {count} profiles, but only {len(panels)} axes.")
    for ax, (name, curve) in zip(panels, intervals.curves.items(), strict=False):
        _draw_profile(ax, curve, intervals.threshold)
        ax.set_xlabel(name, parse_math=False)
        if (place := ax.get_subplotspec()) is None or place.is_first_col():
            ax.set_ylabel("deviance")
    return panels[:count]


def _draw_profile(ax: "Axes", curve: Curve, threshold: float) -> None:
    values, deviance = curve.values, curve.deviance
    # An open side goes on for many decades, of which a few tell the story.
    reach = (
        1e3 * max([abs(curve.estimate), *(abs(end) for end in curve[1:3] if math.isfinite(end))]) or math.inf
    )
    shown = (np.abs(values) <= reach) & (
        (values != 0) | (np.ptp(np.sign(values)) != 1) | (curve.estimate == 0)
    )
    values, deviance = values[shown], deviance[shown]
    ax.plot(values, deviance, "o-", markersize=3)
    ax.axhline(threshold, color="0.4", linewidth=0.8, linestyle="--")
    ax.axvspan(max(curve.lower, values[0]), min(curve.upper, values[-1]), alpha=0.12, linewidth=0)
    ax.set_ylim(-0.05 * threshold, 1.5 * threshold)
    if values[0] > 0 and values[-1] > 30 * values[0]:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=4)
