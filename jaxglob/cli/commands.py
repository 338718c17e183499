"""What each command does. Results go to standard output, and all else to standard error."""

import contextlib
import itertools
import json
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxglob import analysis, suites
from jaxglob.analysis.plots import check_landscape, new_axes
from jaxglob.analysis.tables import json_ready
from jaxglob.cli import values
from jaxglob.cli.problems import read_problem
from jaxglob.engine.result import Result, Status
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
    with contextlib.redirect_stdout(sys.stderr):
        problem, starts = read_problem(arguments.problem, arguments)
        if ax:
            check_landscape(problem)
        options = _given(arguments, "jac", "max_evals", "max_time", "target", "key", "progress")
        result = problem.minimize(method=method, **starts, **options)
    if arguments.json:
        print(json.dumps(json_ready(_record(problem, arguments.method, result))), flush=True)
    else:
        print(f"{'problem':>8}: {problem.name}, dimension {problem.dim}\n{result}", flush=True)
        if problem.f_star is not None:
            print(f"{'f_star':>8}: {problem.f_star}")
    if ax:
        with contextlib.redirect_stdout(sys.stderr):
            analysis.plot_landscape(problem, result, ax=ax)
        ax.figure.savefig(arguments.plot, dpi=150)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return 0 if result.success else 1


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
    options = _given(arguments, "runs", "max_evals", "max_time", "key")
    compared: list[analysis.Runs] = []
    try:
        with contextlib.redirect_stdout(sys.stderr):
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


def _given(source: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names if getattr(source, name) is not None}


def _record(problem: Problem, method: str, result: Result) -> dict[str, Any]:
    count = int(result.minima.count)
    minima = zip(np.asarray(result.minima.x)[:count], np.asarray(result.minima.fun)[:count], strict=True)
    return {
        "problem": problem.name,
        "method": method,
        "status": Status(int(result.status)).name,
        **_given(result, "message", "success", "x", "fun", "nfev", "njev", "nit", "maxcv"),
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
