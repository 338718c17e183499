"""The options of the commands."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from jaxglob import suites
from jaxglob.analysis.profiles import COSTS
from jaxglob.analysis.tables import FORMATS
from jaxglob.cli import commands, values
from jaxglob.methods import METHODS

_NUMERIC_OPTIONS = ("--bounds", "--start-region", "--x0", "--target")
_JACS = "auto, reverse, forward, 2-point or 3-point"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="jaxglob", description="Global optimisation for JAX.", allow_abbrev=False)
    subparsers = parser.add_subparsers(required=True, metavar="{list,solve,compare}")

    def command(name: str, run: Callable[[argparse.Namespace], int], summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        subparser.set_defaults(run=run)
        return subparser

    _add_list(command("list", commands.list_problems, "show the test problems, families and methods"))
    _add_solve(command("solve", commands.solve, "minimise a test problem or a function in a file"))
    _add_compare(command("compare", commands.compare, "run methods and gradient modes over problems"))
    return parser.parse_args(_attach_numbers(words))


def _attach_numbers(words: Sequence[str]) -> list[str]:
    """Turn `--bounds -5 5` into `--bounds=-5 5`, since argparse reads -1e3 or -5,5 as an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1].partition("=")[0] in _NUMERIC_OPTIONS and values.is_numeric(word):
            joined[-1] += (" " if "=" in joined[-1] else "=") + word
        elif joined and joined[-1] in _NUMERIC_OPTIONS and not word.startswith("--"):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def _whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        try:
            value = int(text) if text.isdecimal() else float(text)
            if value >= least and value % 1 == 0:
                return int(value)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"needs a whole number of at least {least}, not {text!r}")

    return read


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _add_list(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", nargs="?", help=f"one of {', '.join(suites.SUITES)}")
    _add_format(parser)


def _add_solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `jaxglob list`, or FILE.py:NAME for a function or Problem of yours")
    add("--method", default="auto", help=f"one of {', '.join(METHODS)}; with options, NAME:OPTION=VALUE")
    add("--jac", help=_JACS)
    add("--target", type=values.number, help="stop at this value")
    add("--progress", action="store_const", const=True, help="show a progress bar")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--plot", type=_path, metavar="FILE", help="draw a 2-D landscape with the minima found")
    _add_search(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problems", nargs="+", help="suites, names from `jaxglob list`, or FILE.py:NAME")
    add(
        "--methods", "--method", nargs="+", action="extend", metavar="METHOD", help=f"of {', '.join(METHODS)}"
    )
    add("--jac", nargs="+", action="extend", help=f"gradient modes to cross with the methods: {_JACS}")
    add("--runs", type=_whole(1), help="runs of each solver on each problem (default 20)")
    add("--output", type=_path, metavar="FILE", help=f"save the table: {', '.join(commands.TABLE_SUFFIXES)}")
    add("--plot", type=_path, metavar="FILE", help="draw performance profiles, or one problem's convergence")
    add("--cost", choices=COSTS, default="ert", help="what the profiles compare (default ert)")
    _add_format(parser)
    _add_search(parser)


def _add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="text", help="of the printed table")
    parser.add_argument("--json", dest="format", action="store_const", const="json", help="--format json")


def _add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem and the search").add_argument
    add("--bounds", action="append", metavar="LOW HIGH ...", help="one pair a variable, or one for all")
    add("--start-region", action="append", metavar="LOW HIGH ...", help="where starts are drawn")
    add("--x0", action="append", metavar="X ...", help="a first point")
    add("--log-scale", action="store_const", const=True, help="search positive variables by their logarithm")
    add("--dim", type=_whole(1), help="the number of variables, for a family or for one pair of bounds")
    add("--shift", type=_whole(0), metavar="KEY", help="move a test problem's minimiser off centre")
    add("--rotate", type=_whole(0), metavar="KEY", help="turn a test problem about its minimiser")
    add("--blackbox", action="store_true", help="call the function from Python, if JAX cannot trace it")
    add("--max-evals", "--budget", type=_whole(1), metavar="N", help="a hard cap on evaluations, such as 1e5")
    add("--max-time", type=values.number, metavar="SECONDS", help="a time limit for a run")
    add("--key", type=_whole(0), help="the random key (default 0)")
    add("--loop", choices=("auto", "python", "compiled"), help="who drives the search")
    add("--float32", action="store_true", help="compute in float32 instead of float64")
