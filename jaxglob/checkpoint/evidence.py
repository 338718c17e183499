"""Whether the functions are still those that a checkpoint was written for: by their program, and by their values."""

import functools
import hashlib
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxglob.checkpoint.identity import digest
from jaxglob.model.fingerprint import as_text, fingerprint_with_constants
from jaxglob.model.model import Inputs, Model
from jaxglob.model.programs import mesh_of

NEIGHBOURS, SPREADS = 4, 16
"""A best value that has moved is compared with this many times the spread of the values at so many close points.
The best value of a noisy function is its luckiest, and lies several deviations below the others."""

Program = dict[str, Any]


def describe_program(model: Model, inputs: Inputs, point: jax.ShapeDtypeStruct) -> Program:
    """Digests of a JAX function's operations and data, and all else that they depend on."""
    with mesh_of(inputs):
        program = fingerprint_with_constants(jax.make_jaxpr(model.values)(inputs, point))
    return {
        "operations": digest(as_text(program.structure)),
        "data": digest([*inputs, *program.arrays]),
        "environment": _environment(),
    }


def changed_part(stored: Program, found: Program) -> str | None:
    """None also in another environment, where the same function may trace to other operations and last bits."""
    if not stored or not found:
        return None
    now = found["environment"]
    if any(now.get(name, version) != version for name, version in stored["environment"].items()):
        return None
    return next((part for part in ("operations", "data") if stored[part] != found[part]), None)


def same_values(stored: np.ndarray, found: np.ndarray) -> bool:
    """To half of their digits. Each row has the value and the constraints at one point."""
    sizes = np.where(np.isfinite(stored), np.abs(stored), 0)
    # A value near zero is mostly the rounding of larger terms, whose size the other points suggest.
    tolerance = np.finfo(stored.dtype).eps ** 0.5 * (sizes + np.median(sizes, axis=0))
    return stored.shape == found.shape and bool(_agree(stored, found, tolerance).all())


def change_at_best(
    stored: np.ndarray, x: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray], history: np.ndarray
) -> str | None:
    """In words, how the value and the constraints at `x` differ from the `stored` ones beyond rounding and noise.

    It takes one call if they are the same. `history` has earlier values, which show the size of the terms.
    """
    eps = float(np.finfo(x.dtype).eps)
    found = evaluate(x)
    terms = np.ones_like(stored)
    terms[0] = min(1, np.abs(history[np.isfinite(history)]).max(initial=0))
    rounding = eps * (64 * np.abs(stored) + 1024 * terms)
    if _agree(stored, found, rounding).all():
        return None
    rows = np.array([found, *(evaluate(x * (1 - k * eps**0.75)) for k in range(1, 1 + NEIGHBOURS))])
    rows[~np.isfinite(rows)] = np.nan
    spread = np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows))
    for i in np.flatnonzero(~_agree(stored, rows, rounding + SPREADS * spread).any(axis=0)):
        return f"at the best point {'a constraint' if i else 'fun'} gives {found[i]!s}, not {stored[i]!s}"
    return None


def _agree(stored: np.ndarray, found: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Any two bad values are the same to a search."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_close = np.isfinite(stored) & (np.abs(found - stored) <= tolerance)
    return is_close | ~(np.isfinite(found) | np.isfinite(stored))


def _environment() -> dict[str, str]:
    libraries = {
        name: version
        for name, module in sys.modules.copy().items()
        if "." not in name and isinstance(version := getattr(module, "__dict__", {}).get("__version__"), str)
    }
    processor = np.show_config(mode="dicts").get("SIMD Extensions"), platform.machine(), jax.default_backend()
    return libraries | {"jaxglob": _source_digest(), "machine": str((processor, platform.libc_ver()))}


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:24]
