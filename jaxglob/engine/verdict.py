"""Weighing the outcome of a run, and making a `Result` of it."""

import numpy as np

from jaxglob.backend import Array, put, select
from jaxglob.engine.archive import Archive
from jaxglob.engine.driver import Driver, Run, own_rules
from jaxglob.engine.ledger import HISTORY_ROWS
from jaxglob.engine.result import History, Minima, Result, Status
from jaxglob.engine.tally import Tally


@own_rules
def result_of(driver: Driver, run: Run) -> Result:
    """Its points are flat."""
    xp, ledger, task = driver.xp, run.ledger, driver.users_task_at(run.ledger)
    space = task.space.joined(driver.method.periodic(run.state))
    report = driver.method.report(driver.task_of(run), run.state)
    best_value = xp.where(ledger.violation(task) == 0, ledger.value, xp.inf)
    written = xp.arange(HISTORY_ROWS) <= ledger.history_row
    archive = Archive.empty(space) if report.minima is None else report.minima
    if space.logarithmic is not None or space.integer is not None:
        archive = archive._replace(x=driver.coordinates.to_user(archive.x))
    status, success = _verdict(driver, run, archive, report.is_singular)
    tally = Tally.empty(space) if report.tally is None else report.tally
    value = xp.where(xp.isnan(ledger.fresh_value), ledger.value, ledger.fresh_value)[()]
    minima, hits = archive.led_by(space, ledger.x, xp.where(best_value < xp.inf, value, xp.inf), tally.hits)
    # A search that was stopped may just have found a lower point.
    is_tallied, is_found = best_value >= tally.floor, best_value < xp.inf
    finder = (is_found & (tally.is_derived | ~is_tallied | (tally.agreeing == 0))).astype(np.int32)
    counts = {"searches": tally.searches + finder, "hits": put(hits, 0, hits[0] + finder)}
    return Result(
        x=ledger.x,
        fun=value,
        success=success,
        status=status,
        nfev=ledger.nfev,
        njev=ledger.njev,
        nit=xp.asarray(ledger.earlier_nit + report.nit, np.int32),
        maxcv=ledger.maxcv,
        aux=ledger.aux,
        history=History(
            xp.where(written, ledger.history_nfev, ledger.nfev),
            xp.where(written, xp.maximum(ledger.history_value, best_value), best_value),
        ),
        minima=Minima(minima.x, minima.value, minima.count.astype(np.int32)),
        info=(report.info or {}) | ({} if report.tally is None else counts),
        confirmed=report.confirmed & is_tallied & success,
        _agreeing=tally.agreeing * (is_tallied & is_found) + finder,
        _periods=space.periods,
        nerr=xp.int32(0),
    )


def _verdict(driver: Driver, run: Run, minima: Archive, is_singular: Array) -> tuple[Array, Array]:
    """The status once the outcome is weighed, and whether the best point is an answer."""
    task, ledger, stopped = driver.task, run.ledger, driver.status(run)
    feasible = ledger.violation(task) == 0
    is_minimum = minima.twins(driver.coordinates.user, ledger.x, ledger.value).any()
    ran_off = ~is_minimum & ledger.trend.was_running_off(stopped != int(Status.CONVERGED))
    is_open = driver.valid & (stopped != int(Status.TARGET_REACHED))
    has_ended = is_open & (stopped != int(Status.RUNNING))
    is_answer = feasible & ~(ledger.value > driver.settings.target)
    is_complete = driver.is_pinned & (stopped == int(Status.MAX_EVALS))
    status = select(is_complete, np.int32(Status.CONVERGED), stopped)
    for holds, failure in (
        # Under constraints, a constant objective asks for any feasible point.
        (ledger.trend.is_flat & (not task.constrained), Status.FLAT),
        ((ran_off | ledger.trend.has_overflowed) & (not task.least_squares), Status.DIVERGED),
        (is_singular, Status.SINGULAR),
        (~feasible, Status.INFEASIBLE),
        (ledger.value == np.inf, Status.NO_FINITE_VALUE),
    ):
        status = select(holds & has_ended, np.int32(failure), status)
        is_answer = is_answer & ~(holds & is_open)
    return status, is_answer
