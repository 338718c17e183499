"""Pieces for bringing the states in older checkpoints up to date."""

from typing import Any

import numpy as np

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.archive import CAPACITY
from jaxglob.engine.tally import Tally
from jaxglob.methods.shared.reseating import Reseating
from jaxglob.methods.shared.sweep import PEAKS, Peaks, Sweep


def with_state(arrays: Arrays, fields: dict[str, Any]) -> Arrays:
    return arrays | storage.by_name("run.state", fields)


def without_work_in_hand(arrays: Arrays) -> Arrays:
    """For a state that will ask for other points than those under way. Their answers stay counted.

    A black box is stored with a batch half answered, and a compiled search some evaluations behind its best point.
    """
    ledger = {
        name.replace("best.", "run.ledger."): a for name, a in arrays.items() if name.startswith("best.")
    }
    kept = {name: a for name, a in arrays.items() if name != "asking" and not name.startswith("residuals.")}
    return kept | ledger


def uncounted(dtype: np.dtype) -> Tally:
    zero = np.int32(0)
    return Tally._make((zero, np.zeros(CAPACITY, np.int32), zero, dtype.type(np.inf), np.False_))


def unswept(x: np.ndarray) -> Reseating:
    zero, ones = np.int32(0), np.ones_like(x)
    sweeps = Sweep._make((0 * ones, ones, ones, ones, np.zeros(len(x), np.int32)))
    peaks = Peaks._make((np.zeros(PEAKS, x.dtype), np.full(PEAKS, np.inf, x.dtype), x.dtype.type(0), zero))
    return Reseating._make(
        (sweeps, np.inf * ones, np.zeros(len(x), bool), zero, zero, zero, x, zero, peaks, zero)
    )
