"""What each command does. Results go to standard output, and all else to standard error."""

import itertools
import json
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxglob import analysis, suites
from jaxglob.analysis.plots import check_landscape, new_axes
from jaxglob.cli import output, values
from jaxglob.cli.choosing import read_problem
from jaxglob.engine.result import Result, plain_data, unless_interrupted
from jaxglob.methods import METHODS
from jaxglob.suites import Problem

TABLE_SUFFIXES = {".md": "markdown", ".csv": "csv", ".json": "json", ".txt": "text"}
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def list_problems(arguments: Namespace) -> int:
    rows = [
        {
            "name": problem.name,
            "suite": suite,
            "dim": problem.dim,
            "box": "bounds" if problem.bounded else "start",
            "f_star": problem.f_star,
            "title": problem.title,
        }
        for suite in ([arguments.suite] if arguments.suite else suites.SUITES)
        for problem in suites.load(suite)
    ]
    print(analysis.table(rows, arguments.format), end="")
    if arguments.format == "text" and not arguments.suite:
        print(f"\nFamilies, which take --dim: {', '.join(suites.FAMILIES)}\nMethods: {', '.join(METHODS)}")
    return 0


def solve(arguments: Namespace) -> int:
    method = values.method(arguments.method)
    ax = _prepare_plot(arguments.plot)
    # What a model prints must not end up inside the JSON.
    with output.diverted():
        problem, starts = read_problem(arguments.problem, arguments)
        if ax:
            check_landscape(problem)
        options = _given(
            arguments, "jac", "max_evals", "max_time", "target", "key", "progress", "log_scale", "loop"
        )
        result = problem.minimize(method=method, **starts, **options)
    boxes = _boxes(problem, starts)
    if arguments.json:
        print(json.dumps(plain_data(_record(problem, arguments.method, result) | boxes)), flush=True)
    else:
        print(f"{'problem':>8}: {problem.name}, dimension {problem.dim}")
        for label, given in zip(("bounds", "starts", "x0"), boxes.values(), strict=True):
            if given is not None or label == "bounds":
                print(f"{label:>8}: {output.by_variable(given)}")
        print(result, flush=True)
        if problem.f_star is not None:
            print(f"{'f_star':>8}: {problem.f_star}")
    if ax:
        with output.diverted():
            analysis.plot_landscape(problem, result, ax=ax)
        ax.figure.savefig(arguments.plot, dpi=150)
    return 0 if unless_interrupted(result).success else 1


def compare(arguments: Namespace) -> int:
    solvers = _solvers(_words(arguments.methods or ["auto"]), _words(arguments.jac or ["auto"]))
    if arguments.output:
        _check_destination(arguments.output, "--output", TABLE_SUFFIXES)
    ax = _prepare_plot(arguments.plot)
    names = [
        name
        for word in _words(arguments.problems)
        for name in (suites.names(word) if word in suites.SUITES else [word])
    ]
    options = _given(arguments, "runs", "max_evals", "max_time", "key", "log_scale", "loop")
    compared: list[analysis.Runs] = []
    try:
        with output.diverted():
            problems = [read_problem(name, arguments) for name in dict.fromkeys(names)]
            for problem, starts in tqdm(problems, unit="problem", leave=False, disable=None):
                compared += analysis.compare([problem], solvers, **starts, **options)
    finally:
        # After an error or Ctrl-C too, so that the finished problems are not lost.
        if compared:
            _report(compared, arguments, ax)
    return 0


def _report(compared: list[analysis.Runs], arguments: Namespace, ax: Any) -> None:
    print(analysis.table(compared, arguments.format), end="")
    if arguments.output:
        text = analysis.table(compared, TABLE_SUFFIXES[arguments.output.suffix.lower()])
        arguments.output.write_text(text, encoding="utf-8")
    if ax:
        if len({runs.problem.name for runs in compared}) == 1:
            analysis.plot_convergence(compared, ax=ax)
        else:
            analysis.plot_profile(analysis.performance_profile(compared, arguments.cost), ax=ax)
            ax.set_title(f"Performance profile of {arguments.cost}")
        ax.figure.savefig(arguments.plot, dpi=150)


def _solvers(methods: list[str], jacs: list[str]) -> dict[str, dict[str, Any]]:
    return {
        method if jacs == ["auto"] else f"{method} ({jac})": {"method": values.method(method), "jac": jac}
        for method, jac in itertools.product(methods, jacs)
    }


def _words(texts: list[str]) -> list[str]:
    """Lists may be separated by commas as well as spaces, though a comma in a file's name stays."""
    parts = [[text] if ".py:" in text else text.split(",") for text in texts]
    return [word.strip() for word in itertools.chain(*parts) if word.strip()]


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}


def _boxes(problem: Problem, starts: dict[str, Any]) -> dict[str, Any]:
    """What the options and the problem came to, with a row for each variable."""
    own = np.column_stack([problem.lower, problem.upper])
    region = starts.get("start_region")
    if region is not None:
        region = np.column_stack([region.lower, region.upper])
    return {
        "bounds": own if problem.bounded and np.isfinite(own).any() else None,
        "start_region": own if region is None and not problem.bounded else region,
        "x0": starts.get("x0"),
    }


def _record(problem: Problem, method: str, result: Result) -> dict[str, Any]:
    found = result.to_dict()
    minima = zip(found["minima"]["x"], found["minima"]["fun"], strict=True)
    fields = ("status", "message", "success", "x", "fun", "nfev", "njev", "nit", "maxcv")
    return {
        "problem": problem.name,
        "method": method,
        **{field: found[field] for field in fields},
        "f_star": problem.f_star,
        "minima": [{"x": x, "fun": value} for x, value in minima],
    }


def _prepare_plot(path: Path | None) -> Any:
    """Axes to draw on, made before the search so that it is not run in vain."""
    if path is None:
        return None
    _check_destination(path, "--plot", _PLOT_SUFFIXES)
    return new_axes(window=False)


def _check_destination(path: Path, option: str, suffixes: Collection[str]) -> None:
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{option} needs a file name that ends in {', '.join(suffixes)}; got {str(path)!r}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{option}: the folder {str(path.parent)!r} does not exist. Create it first.")
