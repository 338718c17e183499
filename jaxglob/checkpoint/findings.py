"""The part of a checkpoint that no method owns, and from which any later version can go on.

`best.*` is the ledger. `minima.*` has the minima in order, with their hits, and `counts.*` the rest of the result.
"""

from typing import Any

import numpy as np

from jaxglob.backend import cast_like, put
from jaxglob.checkpoint import storage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.archive import CAPACITY, Archive, are_same
from jaxglob.engine.driver import Driver, Run, own_rules
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.protocol import FINISHED
from jaxglob.engine.result import Status
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.engine.tally import Tally
from jaxglob.engine.verdict import result_of

# Where the states of the first format kept their count of iterations. The first name that a file has counts.
_ITERATIONS = ("nit", "launched", "started", "generations", "progress.generations", "level", "moves")


def stored_findings(driver: Driver, run: Run) -> Arrays:
    result = result_of(driver, run)
    count = result.minima.count
    hits = result.info.get("hits", np.zeros(CAPACITY, np.int32))
    minima = {"x": result.minima.x[:count], "value": result.minima.fun[:count], "hits": hits[:count]}
    counts = {
        "nit": result.nit,
        "searches": result.info.get("searches", 0),
        "agreeing": result._agreeing,
        "has_finished": run.state.stage == FINISHED,
        "has_converged": driver.status(run) == Status.CONVERGED,
    }
    return storage.by_name("", {"best": run.with_aux(None).ledger, "minima": minima, "counts": counts})


@own_rules
def salvaged(driver: Driver, blank: Run, arrays: Arrays) -> Run:
    """A search whose method starts afresh with the stored findings."""
    if "counts.nit" not in arrays:
        arrays = arrays | _counts_of_first_format(driver, arrays)
    ledger = storage.filled("best", blank.ledger, arrays)
    task = driver.task_at(ledger)
    method = driver.method
    best = ledger.best(task)._replace(x=driver.coordinates.to_search(ledger.x))
    # As with `starts=`, a method that follows one path takes it up at the best point.
    x0 = task.space.x0 if method.searches_starts() or best.value == np.inf else best.x
    # With the old key it would evaluate the same points again.
    key = driver.settings.key ^ np.array([ledger.nfev, 0], np.uint32)
    first = driver.first_state(task._replace(space=task.space._replace(x0=x0)), key)
    state = method.recalled(task, first, best, _minima(driver, arrays), _tally(driver, ledger, arrays))
    rule_applies = driver.settings.budget == NO_BUDGET or method.stops_within_budget()
    if arrays["counts.has_finished"] or (arrays["counts.has_converged"] and rule_applies):
        state = state._replace(stage=FINISHED)
    state = cast_like(state, first)
    earlier_nit = np.int32(arrays["counts.nit"] - method.report(task, state).nit)
    return Run(state, ledger._replace(earlier_nit=earlier_nit))


def _minima(driver: Driver, arrays: Arrays) -> Archive:
    empty = Archive.empty(driver.task.space)
    rows = np.arange(len(arrays["minima.value"]))
    points = driver.coordinates.to_search(arrays["minima.x"])
    return Archive(put(empty.x, rows, points), put(empty.value, rows, arrays["minima.value"]))


def _tally(driver: Driver, ledger: Ledger, arrays: Arrays) -> Tally:
    space = driver.task.space
    hits = arrays["minima.hits"]
    tally = Tally.empty(space)._replace(searches=arrays["counts.searches"][()])
    if not hits.any():
        return tally
    return tally._replace(
        hits=put(tally.hits, np.arange(len(hits)), hits),
        agreeing=arrays["counts.agreeing"][()],
        floor=ledger.value - space.eps**0.5 * abs(ledger.value),
    )


def _counts_of_first_format(driver: Driver, arrays: Arrays) -> Arrays:
    """Those files have them only inside the method's state, which precedes any batch that the budget cut short."""
    prefix = "run.state."
    state = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    hits, searches, agreeing = _tally_of_first_format(
        driver, state, arrays["minima.x"], arrays["minima.value"]
    )
    name = next((name for name in _ITERATIONS if name in state), "")
    counts = {
        "nit": max(state.get(name, 0) - (name == "level"), 0),  # Annealing counted its warm-up as a level.
        "searches": searches,
        "agreeing": agreeing,
        "has_finished": state["stage"] == FINISHED,
        "has_converged": False,
    }
    return storage.by_name("", {"minima": {"hits": hits}, "counts": counts})


def _tally_of_first_format(
    driver: Driver, state: Arrays, points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, Any, Any]:
    """The hits of these minima, the searches, and those that agree, as `result_of` would give them."""
    hits = np.zeros(len(values), np.int32)
    if "tally.hits" not in state or not len(values):
        return hits, state.get("tally.searches", 0), 0
    # The state's own points are in no order, in the method's units, and may be padded.
    old = driver.coordinates.to_user(state["minima.x"][:, : points.shape[1]])
    is_same = are_same(driver.coordinates.user, old, points[:, None]) & (state["minima.value"] < np.inf)
    nearest = np.where(is_same, abs(state["minima.value"] - values[:, None]), np.inf).argmin(axis=0)
    np.add.at(hits, nearest, state["tally.hits"] * is_same.any(axis=0))
    agreeing = state["tally.agreeing"] * (values[0] >= state["tally.floor"])
    finder = int(state["tally.is_derived"] or agreeing == 0)
    hits[0] += finder
    return hits, state["tally.searches"] + finder, agreeing + finder
