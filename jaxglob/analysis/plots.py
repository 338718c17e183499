"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxglob.analysis.profiles import Profile
from jaxglob.analysis.runs import Runs
from jaxglob.engine.result import Result
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import Equality, Inequality
from jaxglob.suites import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Each solver's share of problems against the factor by which it may exceed the lowest cost.

    Returns:
        The axes: `ax`, or those of a new figure.
    """
    ax = ax or new_axes()
    ratios = np.concatenate([[1.0], *profile.ratios.values()])
    steps = np.unique(ratios[np.isfinite(ratios)])
    factors = np.append(steps, max(2, steps[-1] ** 1.08))
    lines = [
        ax.step(factors, profile.fraction(solver, factors), where="post", **style)[0]
        for solver, style in zip(profile.ratios, _styles(), strict=False)
    ]
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, factors[-1]), ylim=(-0.02, 1.02))
    ax.set(xlabel="cost, as a multiple of the best solver's", ylabel="share of problems")
    ax.grid(alpha=0.3)
    _legend(ax, lines, profile.ratios)
    return ax


def plot_convergence(compared: Runs | Iterable[Runs], *, ax: "Axes | None" = None) -> "Axes":
    """The median and quartiles over runs of the best feasible f - f*, against evaluations.

    Returns:
        The axes: `ax`, or those of a new figure.
    """
    listed = [compared] if isinstance(compared, Runs) else list(compared)
    if len({runs.problem.name for runs in listed}) != 1:
        raise ValueError("A convergence plot shows one problem: pass the Runs of exactly one.")
    problem = listed[0].problem
    if problem.f_star is None or problem.target is None:
        raise ValueError(f"No run found a feasible point of {problem.name!r}, so there is nothing to draw.")
    ax = ax or new_axes()
    tolerance = problem.target - problem.f_star
    lines = []
    for runs, style in zip(listed, _styles(), strict=False):
        budgets = np.unique(np.geomspace(1, max(2, runs.nfev.max()), 400).round())
        gaps = np.maximum(_best_within(runs, budgets) - problem.f_star, 1e-4 * tolerance)
        # Interpolating would turn the infinity of a run without a feasible point into NaN.
        low, median, high = np.quantile(gaps, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf")
        lines += ax.step(budgets, median, where="post", **style)
        ax.fill_between(budgets, low, high, step="post", color=style["color"], alpha=0.2, linewidth=0)
    lines.append(ax.axhline(tolerance, color="0.4", linewidth=0.8))
    ax.set(xscale="log", yscale="log", xlabel="evaluations", ylabel="best f - f*")
    ax.set_title(problem.name, parse_math=False)
    ax.grid(alpha=0.3)
    _legend(ax, lines, [*(runs.label for runs in listed), "target"])
    return ax


def plot_minima(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """A waterfall plot: how far above the best value each independent local search ended, in order.

    Each step is one row of `result.minima`, as wide as the number of searches that ended there. A wide first step
    is evidence that the best minimum is the global one.

    Returns:
        The axes: `ax`, or those of a new figure.
    """
    if not isinstance(result, Result) or np.ndim(result.status):
        raise ValueError("result must be the result of one search. Take a member out of a batch first.")
    if not {"searches", "hits"} <= result.info.keys():
        raise ValueError(
            "This result does not say where its local searches ended: info has no 'searches' and 'hits'. "
            "The default method counts them."
        )
    count = int(result.minima.count)
    searches = int(result.info["searches"])
    hits = np.asarray(result.info["hits"])[:count]
    values = np.asarray(result.minima.fun, float)[:count]
    if not hits.sum():
        raise ValueError(
            "No local search ended at a minimum, so there is nothing to draw. Search for longer."
        )
    ax = ax or new_axes()
    gaps = values - values[0]
    ends = np.cumsum(hits)
    ax.step(np.arange(1, ends[-1] + 1), np.repeat(gaps, hits), where="mid", color="0.7", linewidth=0.8)
    for row in np.flatnonzero(hits).tolist():
        numbers = np.arange(ends[row] - hits[row], ends[row]) + 1
        ax.plot(numbers, np.full(hits[row], gaps[row]), "o", markersize=4, color="C0" if row else "C3")
    if searches > ends[-1]:
        ax.axvspan(ends[-1] + 0.5, searches + 0.5, color="0.92", linewidth=0)
        middle = (ends[-1] + searches + 1) / 2
        ax.text(
            middle,
            0.5,
            "ended elsewhere",
            rotation=90,
            ha="center",
            va="center",
            transform=ax.get_xaxis_transform(),
        )
    # Gaps of rounding alone would fill the axis with empty decades.
    distinct = gaps[(hits > 0) & (gaps > 1e-8 * max(abs(values[0]), gaps.max()))]
    least = 10 ** np.floor(np.log10(distinct.min())) if distinct.size else 1.0
    ax.set_yscale("symlog", linthresh=least, linscale=0.5)
    ax.set(xlim=(0.5, max(searches, ends[-1]) + 0.5), ylim=(-0.2 * least, 2 * distinct.max(initial=least)))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="local searches, best first", ylabel="value above the best")
    ax.set_title(f"{hits[0]} of {searches} searches ended at the best minimum, {values[0]:.6g}")
    ax.grid(alpha=0.3)
    return ax


def plot_landscape(
    problem: Problem, result: Result | None = None, *, resolution: int = 200, ax: "Axes | None" = None
) -> "Axes":
    """Contours of a problem of two variables over its box, with the minima of `result`.

    Each colour covers an equal area, so that basins show on any scale. Where an inequality fails is
    greyed, and equalities are lines. A start region is widened to hold the best point. It evaluates
    `resolution` squared points.

    Returns:
        The axes: `ax`, or those of a new figure.
    """
    check_landscape(problem)
    ax = ax or new_axes()
    lower, upper = problem.lower, problem.upper
    if result is not None and not problem.bounded:
        best = np.asarray(result.x)
        margin = (upper - lower) / 20
        lower = np.where(best < lower, best - margin, lower)
        upper = np.where(best > upper, best + margin, upper)
    grid = np.meshgrid(*np.linspace(lower, upper, resolution).T)
    _draw_values(ax, grid, _on_grid(problem.fun, problem.args, grid)[0])
    for constraint in problem.constraints:
        for residual in _on_grid(constraint.fun, constraint.args, grid):
            if isinstance(constraint, Inequality):
                ax.contourf(*grid, residual, levels=[0, np.inf], colors="0.85", alpha=0.6)
            ax.contour(*grid, residual, levels=[0], colors="black", linewidths=0.8)
    if result is not None:
        minima = np.asarray(result.minima.x)[1 : int(result.minima.count)]
        minima = minima[np.all((lower <= minima) & (minima <= upper), axis=1)]
        best = np.asarray(result.x)
        marks = {"best": ax.scatter(best[0], best[1], s=180, marker="*", c="red", edgecolors="white")}
        if len(minima):
            marks["other minima"] = ax.scatter(
                minima[:, 0], minima[:, 1], s=25, c="white", edgecolors="black"
            )
        for mark in marks.values():
            mark.set(clip_on=False, zorder=3)
        _legend(ax, marks.values(), marks, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.set_title(problem.name, parse_math=False)
    return ax


def check_landscape(problem: Problem) -> None:
    widths = problem.upper - problem.lower
    if problem.dim != 2:
        raise ValueError(f"A landscape needs 2 variables, and {problem.name!r} has {problem.dim}.")
    if not np.all((widths > 0) & (widths < np.inf)):
        raise ValueError(f"A landscape needs a finite box with sides above 0; {problem.name!r} has {widths}.")
    if not all(isinstance(constraint, Inequality | Equality) for constraint in problem.constraints):
        raise TypeError("A landscape can show only jaxglob.Inequality and jaxglob.Equality constraints.")


def new_axes(window: bool = True) -> "Axes":
    """Axes on a new figure, which pyplot manages if it may be shown in a window."""
    try:
        from matplotlib import figure, pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, from the jaxglob[plot] extra: pip install matplotlib."
        ) from error
    return (pyplot.figure if window else figure.Figure)(
        figsize=(6.4, 4.4), layout="constrained"
    ).add_subplot()


def _best_within(runs: Runs, budgets: np.ndarray) -> np.ndarray:
    """Each run's best recorded value within each budget, and infinity before its first."""
    history = runs.results.history
    return np.array(
        [
            np.concatenate([[np.inf], values])[np.searchsorted(nfev, budgets, side="right")]
            for nfev, values in zip(history.nfev, history.fun, strict=True)
        ]
    )


def _on_grid(fun: Any, args: Any, grid: Any) -> np.ndarray:
    """One grid of values for each output of `fun`."""
    points = np.stack(grid, axis=-1).reshape(-1, 2)
    if isinstance(fun, BlackBox):
        values = [fun(point, *args) for point in points]
    else:
        values = jax.jit(lambda xs: jax.lax.map(lambda x: fun(x, *args), xs, batch_size=len(grid[0])))(points)
    return np.asarray(values, float).reshape(len(points), -1).T.reshape(-1, *grid[0].shape)


def _draw_values(ax: "Axes", grid: Any, values: np.ndarray) -> None:
    from matplotlib.colors import BoundaryNorm

    finite = values[np.isfinite(values)]
    if not finite.size:
        raise ValueError("The function is NaN or infinite all over its box, so there is nothing to draw.")
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 25)))
    if len(levels) == 1:
        levels = levels[0] + max(1, abs(levels[0])) * np.array([-1, 1])
    contours = ax.contourf(*grid, values, levels=levels, norm=BoundaryNorm(levels, 256), cmap="viridis")
    ax.figure.colorbar(contours, ax=ax, label="f", format="%.3g")


def _styles() -> Iterator[dict[str, Any]]:
    """Colours with dashes, so that lines which coincide both show."""
    for index, dashes in enumerate(itertools.cycle(["-", "--", "-.", ":"])):
        yield {"color": f"C{index % 10}", "linestyle": dashes}


def _legend(ax: "Axes", handles: Iterable[Any], labels: Iterable[str], **placement: Any) -> None:
    """A legend of literal labels: matplotlib would read $...$ as maths and drop a label like _a."""
    handles = list(handles)
    legend = ax.legend(handles, ["label"] * len(handles), **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)
