"""Finding problems by name."""

import functools
import json
import operator
from importlib import resources

from jaxglob.problem.warning import did_you_mean
from jaxglob.suites import annealing_box, annealing_constrained, bierlaire, horst, huang, paulavicius
from jaxglob.suites.families import FAMILIES, member
from jaxglob.suites.problem import Problem

_FORMULAS = {
    "bierlaire": bierlaire.FORMULAS,
    "huang": huang.FORMULAS,
    "annealing_box": annealing_box.FORMULAS,
    "annealing_constrained": annealing_constrained.FORMULAS,
    "horst": horst.FORMULAS,
    "paulavicius": paulavicius.FORMULAS,
}

SUITES = tuple(_FORMULAS)


@functools.cache
def _read(suite: str) -> dict[str, Problem]:
    if suite not in SUITES:
        raise ValueError(f"Unknown suite {suite!r}. The suites are {', '.join(SUITES)}.")
    data = json.loads((resources.files("jaxglob.suites") / "data" / f"{suite}.json").read_bytes())
    return {
        row["name"]: Problem(**row, **_FORMULAS[suite][row["name"]]._asdict(), source=data["source"])
        for row in data["problems"]
    }


def load(suite: str) -> list[Problem]:
    """The problems of one of `SUITES`, in their source's order.

    Example:
        >>> len(load("horst"))
        7
    """
    return list(_read(suite).values())


def names(suite: str | None = None) -> list[str]:
    """The names of a suite's problems, or of the whole catalogue's. `FAMILIES` names the families.

    Example:
        >>> names("huang")
        ['gaussian10', 'ackley100', 'arwhead1000']
    """
    return [name for each in (SUITES if suite is None else (suite,)) for name in _read(each)]


def get(name: str, dim: int | None = None) -> Problem:
    """Find a test problem by its name.

    Args:
        name: One of `names()`, one of `FAMILIES`, or a family with its dimension, as in "ackley-30".
        dim: The number of variables, for a family.

    Returns:
        The `Problem`, with its box and its known minimum.

    Example:
        >>> get("rc").dim, get("ackley", 30).f_star
        (2, 0.0)
    """
    if name in FAMILIES and dim is not None:
        return member(name, operator.index(dim))
    problem = _named(name)
    if dim not in (None, problem.dim):
        raise ValueError(
            f"{name!r} has dimension {problem.dim}, not {dim}. These take any: {', '.join(FAMILIES)}."
        )
    return problem


def _named(name: str) -> Problem:
    for suite, formulas in _FORMULAS.items():
        if name in formulas:
            return _read(suite)[name]
    family, _, size = name.partition("-")
    if family in FAMILIES and size.isdecimal():
        return member(family, int(size))
    if name in FAMILIES:
        raise ValueError(f"{name!r} is a family: give it a dimension, as in '{name}-12'.")
    hint = did_you_mean(name.lower(), [*FAMILIES, *names()])
    raise ValueError(f"Unknown problem {name!r}.{hint} `jaxglob list` shows them all.")
