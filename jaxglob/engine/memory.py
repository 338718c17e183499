"""Refusing work that cannot fit in memory, before its arrays are made."""

import contextlib
import dataclasses
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.engine.archive import CAPACITY
from jaxglob.model.context import default_device

# A step holds the old state, the new one and temporaries of the same size.
WORKING_COPIES = 3
# Whatever the method, the result's minima are sorted from one buffer into another.
LEAST_VALUES_PER_VARIABLE = 2 * CAPACITY
# Asking the system takes longer than a small search.
ALWAYS_FITS = 2**25
# With no more variables, members or lanes, a state can be made before it is checked.
SURELY_FEW = 1000
# Empirical, and on the low side: the residuals and the Jacobian of a point, with the temporaries of a fit.
JACOBIAN_COPIES = 3
# Measured, and on the low side: the Hessian, its eigenvectors and the covariance, with their temporaries.
HESSIAN_COPIES = 4
# With more than these, it is the Jacobian that is too large, and not the data.
FEW_VARIABLES = 20

_MINIMIZE = "Pass the sum of squares to jaxglob.minimize, whose default method holds no such matrix"

CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Limit(NamedTuple):
    size: float
    source: str
    """Completes "and ... 6 GiB"."""


def check_variables(on_accelerator: bool, *arguments: Any) -> None:
    """Refuse more variables than any method can hold, from `x0` and the boxes as the user gave them."""
    size, itemsize = max(map(_extent, arguments))
    needed = LEAST_VALUES_PER_VARIABLE * size * itemsize
    advice = "Search over fewer variables, or train a model of this size with Optax"
    _require(on_accelerator, "Any method needs at least", needed, f"for {size:,} variables", advice)


def check_residuals(
    on_accelerator: bool, count: int, size: int, dtype: np.dtype, difference_points: int, inputs: list[Any]
) -> None:
    """Refuse a fit whose `count` residuals and their Jacobian cannot be held at even one point."""
    columns = JACOBIAN_COPIES * (1 + size) + difference_points * size
    needed = count * columns * dtype.itemsize
    if needed <= ALWAYS_FITS:
        return
    # A NumPy array is copied to the device.
    needed += sum(leaf.nbytes for leaf in inputs if isinstance(leaf, np.ndarray))
    purpose = f"for {count:,} residuals and their Jacobian in {size:,} variables"
    advice = _MINIMIZE if size > FEW_VARIABLES else "Fit a sample of the data, or their means in bins"
    _require(on_accelerator, "A fit needs about", needed, purpose, advice)


def check_hessian(on_accelerator: bool, size: int, dtype: np.dtype, is_constrained: bool) -> None:
    """Refuse errors whose Hessian cannot be inverted. The projections of constraints take as much again."""
    needed = HESSIAN_COPIES * (1 + is_constrained) * size**2 * dtype.itemsize
    purpose = f"to invert the Hessian of {size:,} variables"
    advice = "Pass a function of fewer variables"
    _require(on_accelerator, "uncertainty needs about", needed, purpose, advice)


def check_fits(on_accelerator: bool, method: Any, state: Any, size: int, least_squares: bool = False) -> None:
    """Refuse a method's state, from its shapes."""
    leaves = jax.tree.leaves(state)
    needed = WORKING_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    advice = _advice(method, max(leaves, key=lambda leaf: leaf.size), size, least_squares)
    _require(
        on_accelerator, f"{type(method).__name__} needs about", needed, f"for {size:,} variables", advice
    )


def _require(on_accelerator: bool, opening: str, needed: int, purpose: str, advice: str) -> None:
    if needed > ALWAYS_FITS and needed > (limit := _device_limit(on_accelerator)).size:
        raise MemoryError(
            f"{opening} {_gib(needed)} {purpose}, and {limit.source} {_gib(limit.size)}. {advice}."
        )


def _advice(method: Any, largest: Any, size: int, least_squares: bool) -> str:
    """What would shrink the largest array."""
    for field in dataclasses.fields(method) if dataclasses.is_dataclass(method) else ():
        count = getattr(method, field.name)
        if type(count) is int and count > CAPACITY and count in largest.shape:
            return f"Lower {field.name}={count:,}"
    if largest.size >= size**2 > CAPACITY**2:
        linear = "Use method='auto' or 'hics', whose memory is linear in the number of variables"
        return _MINIMIZE if least_squares else linear
    return "Search over fewer variables" + (", or in float32" if largest.dtype == np.float64 else "")


def _extent(argument: Any) -> tuple[int, int]:
    """About how many variables an `x0` or a box has, and the bytes of each. It copies nothing."""
    if type(argument) in (list, tuple) and argument and isinstance(argument[0], int | float | tuple):
        return len(argument), 4
    for sides in (("lower", "upper"), ("lb", "ub")):
        if hasattr(argument, sides[0]) and hasattr(argument, sides[1]):
            return max(_extent(getattr(argument, side)) for side in sides)
    # A module may have a field that is named `shape`.
    leaves = [argument] if hasattr(argument, "__array__") else jax.tree.leaves(argument)
    shapes = [leaf.shape for leaf in leaves if hasattr(leaf, "shape")]
    # A last axis of two may hold the pairs of a box.
    size = sum(math.prod(shape[:-1] if shape[1:] == (2,) else shape) for shape in shapes)
    is_wide = jax.enable_x64.value
    return size, 8 if is_wide and any(getattr(leaf, "dtype", None) == np.float64 for leaf in leaves) else 4


def _device_limit(on_accelerator: bool) -> Limit:
    device = default_device() if default_device().platform != "cpu" else jax.local_devices()[0]
    statistics = device.memory_stats() if on_accelerator else None
    if statistics and "bytes_limit" in statistics:
        return Limit(statistics["bytes_limit"], "the device has")
    if sys.platform == "win32":
        return Limit(2**36, "jaxglob assumes that a Windows machine has")
    physical = Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine has")
    return min([physical, *_process_limits(), *_cgroup_limits()])


def _process_limits() -> Iterator[Limit]:
    """`ulimit` caps the address space, of which the libraries and threads of JAX have taken much already."""
    import resource

    pages = [0] * 7
    with contextlib.suppress(OSError):
        pages = [int(count) for count in Path("/proc/self/statm").read_text().split()]
    for kind, used, flag in ((resource.RLIMIT_AS, pages[0], "-v"), (resource.RLIMIT_DATA, pages[5], "-d")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield Limit(max(0, cap - used * resource.getpagesize()), f"`ulimit {flag}` leaves")


def _cgroup_limits() -> Iterator[Limit]:
    """Those of a container or a batch job, in version 1 or 2. Any group above the process may set one."""
    try:
        lines = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                size = int((CGROUP_ROOT / controllers / folder / name).read_text())
                yield Limit(size, "this container or job (its cgroup) is limited to")


def _gib(size: float) -> str:
    return f"{size / 2**30:,.{1 if size < 10 * 2**30 else 0}f} GiB"
