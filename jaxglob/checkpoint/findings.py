"""The part of a checkpoint that no method owns, and from which any later version can go on.

`best.*` is the ledger. `minima.*` has the minima in order, with their hits, and `counts.*` the other counts of the result.
"""

from typing import Any

import numpy as np

from jaxglob.backend import cast_like, put
from jaxglob.checkpoint import storage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.archive import CAPACITY, Archive, are_same
from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.tally import Tally
from jaxglob.engine.verdict import result_of

# Where the states of the first format kept their count of iterations.
_ITERATIONS = ("launched", "started", "generations", "generation", "iterations", "iteration", "nit")


def stored_findings(driver: Driver, run: Run) -> Arrays:
    result = result_of(driver, run)
    count, hits = result.minima.count, result.info.get("hits", np.zeros(CAPACITY, np.int32))
    minima = {"x": result.minima.x[:count], "value": result.minima.fun[:count], "hits": hits[:count]}
    counts = {"nit": result.nit, "searches": result.info.get("searches", 0), "agreeing": result._agreeing}
    return storage.by_name("", {"best": run.with_aux(None).ledger, "minima": minima, "counts": counts})


def salvaged(driver: Driver, blank: Run, arrays: Arrays) -> Run:
    """A search that starts afresh with the stored findings. With the old key it would evaluate the same points again."""
    if "counts.nit" not in arrays:
        arrays = arrays | _counts_of_first_format(driver, arrays)
    ledger, space = storage.filled("best", blank.ledger, arrays), driver.coordinates.user
    ledger = ledger._replace(earlier_nit=np.int32(arrays["counts.nit"]))
    task, rows = driver.task_at(ledger), np.arange(len(arrays["minima.value"]))
    minima, tally = Archive.empty(space), Tally.empty(space)
    points = driver.coordinates.to_search(arrays["minima.x"])
    minima = Archive(put(minima.x, rows, points), put(minima.value, rows, arrays["minima.value"]))
    if searches := arrays["counts.searches"]:
        floor = ledger.value - np.sqrt(space.eps) * abs(ledger.value)
        hits = put(tally.hits, rows, arrays["minima.hits"])
        tally = Tally(searches, hits, arrays["counts.agreeing"], floor, np.False_)
    state = driver.first_state(task, driver.settings.key ^ np.array([ledger.nfev, 0], np.uint32))
    best = ledger.best(task)._replace(x=driver.coordinates.to_search(ledger.x))
    return Run(cast_like(driver.method.recalled(task, state, best, minima, tally), state), ledger)


def _counts_of_first_format(driver: Driver, arrays: Arrays) -> dict[str, Any]:
    """Those files have them inside the method's state, whose points may be padded and are in the method's units."""
    state = {name.removeprefix("run.state."): array for name, array in arrays.items()}
    points, values = arrays["minima.x"], arrays["minima.value"]
    hits, searches, agreeing = np.zeros(len(values), np.int32), 0, 0
    if "tally.hits" in state and len(values):
        old = driver.coordinates.to_user(state["minima.x"][:, : points.shape[1]])
        is_same = are_same(driver.coordinates.user, old, points[:, None]) & (state["minima.value"] < np.inf)
        nearest = np.where(is_same, abs(state["minima.value"] - values[:, None]), np.inf).argmin(axis=0)
        np.add.at(hits, nearest, state["tally.hits"] * is_same.any(axis=0))
        is_tallied = values[0] >= state["tally.floor"]
        finder = int(state["tally.is_derived"] or not is_tallied or state["tally.agreeing"] == 0)
        searches, agreeing = state["tally.searches"] + finder, state["tally.agreeing"] * is_tallied + finder
        hits[0] += finder
    nit = next((state[name] for name in _ITERATIONS if name in state), 0)
    return {"minima.hits": hits, "counts.nit": nit, "counts.searches": searches, "counts.agreeing": agreeing}
