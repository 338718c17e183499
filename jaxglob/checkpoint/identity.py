"""Telling problems apart, by descriptions that stay the same across processes and versions of JAX."""

import dataclasses
import enum
import functools
import hashlib
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.options import Options
from jaxglob.engine.settings import Plan, Settings
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import Data, Form
from jaxglob.problem.objective import Objective
from jaxglob.problem.variables import Box

Identity = dict[str, str]
"""A description of each part of a problem, under the name that an error gives it."""


def identify_search(plan: Plan, settings: Settings) -> Identity:
    """All that steers a search, apart from the functions. The budget and the target only end it."""
    variables = plan.variables
    box = Box.of(settings.box)
    return {
        "dtype": settings.box.dtype.name,
        "the shape of x": digest(variables.layout.bare(map(str, variables.layout.shapes))),
        "bounds": digest(np.stack([box.lower, box.upper])),
        "start_region": digest(np.stack([box.start_lower, box.start_upper])),
        "x0": digest(box.x0 if variables.has_x0 else None),
        "integrality": digest(np.array(variables.integers, np.int64)),
        "key": str(int(settings.key[0]) << 32 | int(settings.key[1])),
        "method": _describe(plan.method.unflatten(settings.options)),
        "feasibility_tol": str(settings.tolerance),
        # Left out where unused, as they are in files from before they existed.
        **({"log_scale": digest(np.array(variables.logarithmic, np.int64))} if variables.logarithmic else {}),
        **({"starts": digest(Box.starts(settings.box)[1:])} if variables.further_starts else {}),
    }


def identify_functions(
    objective: Objective, args: tuple[Any, ...], forms: Sequence[Form], data: Sequence[Data], on_host: bool
) -> Identity:
    """`evidence` has the checks of what the functions compute."""
    functions = [objective.fun.value, *(form.fun.value for form in forms)]
    return {
        "fun": ", ".join(map(_describe, functions)) if on_host else "a JAX function",
        "jac": objective.jac if isinstance(objective.jac, str) else "a function",
        "has_aux": str(objective.has_aux),
        "args": digest(args),
        "constraints": digest(data),
    }


def differing_part(stored: Identity, given: Identity, settings: Settings) -> str | None:
    """In words, the first part in which they differ."""
    box = Box.of(settings.box)
    # Releases stored the bounds as the start region of some calls that gave none.
    if stored["start_region"] == stored["bounds"] and np.isinf([box.start_lower, box.start_upper]).all():
        stored = stored | {"start_region": given["start_region"]}
    for part in stored | given:
        old = stored.get(part, "absent")
        new = given.get(part, "absent")
        if old != new:
            return part if old.startswith("#") or new.startswith("#") else f"{part} ({old}, not {new})"
    return None


def digest(tree: Any) -> str:
    hashed = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        hashed.update(jax.tree_util.keystr(path, simple=True, separator=".").encode() + b"=")
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if not hasattr(leaf, "__array__") and not isinstance(leaf, int | float | complex):
            hashed.update(_describe(leaf).encode())
            continue
        array = np.asarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode())
        # The bytes of an array of objects are addresses.
        hashed.update(
            " ".join(map(_describe, array.flat)).encode() if array.dtype == object else array.tobytes()
        )
    return f"#{hashed.hexdigest()[:24]}"


def _describe(value: Any) -> str:
    if isinstance(value, Options):
        # Defaults are left out, so that a later version may add options.
        given = (
            f"{field.name}={text}"
            for field in dataclasses.fields(value)  # type: ignore[arg-type]
            if (text := _describe(getattr(value, field.name))) != _describe(field.default)
        )
        return f"{type(value).__name__}({', '.join(sorted(given))})"
    if isinstance(value, BlackBox):
        return _describe(value.fun)
    if isinstance(value, functools.partial):
        return f"{_describe(value.func)}{digest((value.args, value.keywords))}"
    if value is None or isinstance(value, str | bytes | int | float | enum.Enum | os.PathLike):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return digest(value)
    if isinstance(value, tuple | list | dict):
        return digest(dict(value) if isinstance(value, dict) else list(value))
    if dataclasses.is_dataclass(value) and not callable(value):
        return digest({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    name = getattr(value, "__name__", type(value).__name__)
    if name == "<lambda>" and hasattr(value, "__code__"):
        # It has no name, so take those that it uses, and its numbers. Bytecode differs between Pythons.
        numbers = [number for number in value.__code__.co_consts if isinstance(number, int | float)]
        return name + digest((sorted(value.__code__.co_names), sorted(numbers)))
    return name
