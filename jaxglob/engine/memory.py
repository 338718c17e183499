"""Refusing a state that cannot fit, before any of it is allocated."""

import os
from typing import Any

import jax

# A step holds the old state, the new one and temporaries of the same size.
WORKING_COPIES = 3


def check_fits(method: Any, state: Any, size: int) -> None:
    needed = WORKING_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    available = _device_memory()
    if needed > available:
        raise MemoryError(
            f"{type(method).__name__} needs about {needed / 2**30:,.0f} GiB for {size:,} variables, and the "
            f"device has {available / 2**30:,.0f} GiB. Use method='auto' or 'hics', whose memory is linear in "
            "the number of variables, or fewer lanes."
        )


def _device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 2**36  # Windows does not say.
