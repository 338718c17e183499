"""Bringing the states in older checkpoints up to date."""

import numpy as np

from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.ranking import Point
from jaxglob.methods.fits.state import FRESH, GIVEN, LAUNCH, RESEAT, RESUME, SCREEN
from jaxglob.methods.fits.terms import Survey
from jaxglob.methods.shared.migration import uncounted, unswept, with_state, without_work_in_hand


def from_second_release(arrays: Arrays) -> Arrays:
    """Keep the minima, the best end and the local searches under way. That end then has its terms re-seated."""
    old = {name.removeprefix("run.state."): array for name, array in arrays.items()}
    best = Point._make(arrays[f"run.state.best.{name}"] for name in Point._fields)
    n, dtype, is_found = len(best.x), best.value.dtype, best.value < np.inf
    new = {
        "kind": old["kind"] if old["kind"] in (GIVEN, RESUME) else np.int32(RESEAT if is_found else FRESH),
        "sequence": old["sequences.key"],
        "survey": Survey._make((np.zeros((n, n), bool), np.zeros(n, bool), np.int32(0))),
        "reseating": unswept(old["best.x"]),
        "current": best,
        "is_leading": is_found,
        "level": dtype.type(1e-5 * best.value if is_found else 0),
        "is_checked": np.False_,
        "tally": uncounted(dtype),
    }
    if old["stage"] == SCREEN:
        # Its batches had another size. The search goes on from the best candidates so far.
        new |= {"stage": np.int32(LAUNCH)}
        arrays = without_work_in_hand(arrays)
    return with_state(arrays, new)
