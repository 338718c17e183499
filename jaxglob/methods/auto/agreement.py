"""How many walks and plain descents a fit needs before its best minimum is believed.

Sweeps funnel walks into one minimum, so that these agree whether it is the lowest or not. Plain descents give every
basin its own share of the starts, so a model that is cheap enough owes many of those too.
"""

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.findings import Findings

# Empirical.
FEWEST_WALKS, WALKS_A_VARIABLE, MOST_VARIABLES = 2, 0.5, 8
UNANIMOUS = 4  # So many walks are enough if none has missed, and plain descents have had their chance.
THOROUGH = 2000  # Where each walk tries so many places, as for a period, three that agree are enough.
PLAIN = 3  # So many plain descents weigh as much as a walk.
DOUBT, DOUBT_IF_COSTLY = 10, 2  # See `Tally.has_tried`.
COSTLY_PART = 5  # A search is costly once it has spent one part in so many of its allowance.
MOST_PLAIN = 160
FAR_BELOW = 4  # A factor on the sum of squares.
CHEAP, A_DESCENT = 10_000, 400
"""A model can afford one plain descent for each `A_DESCENT` by which its allowance exceeds `CHEAP`."""


def is_agreed(task: Task, findings: Findings, patience: Array) -> Array:
    """Among the walks alone, or among all searches."""
    xp, walks, tally = task.xp, findings.walks, findings.tally
    least = patience * _walks_for(task, findings)
    doubt = select((findings.work > task.allowance // COSTLY_PART) | task.is_dear, DOUBT_IF_COSTLY, DOUBT)
    is_sampled = tally.searches - walks.searches >= patience * _plain_wanted(task, findings)
    is_clear = is_sampled & walks.is_unanimous & (walks.searches >= patience * UNANIMOUS)
    do_walks_agree = walks.agrees & (walks.has_tried(least, doubt) | is_clear)
    has_tried = tally.has_tried(PLAIN * least, xp.where(is_sampled, 0, doubt))
    return do_walks_agree | (tally.agrees & has_tried & (walks.searches >= least * tally.missed**2))


def walks_wanted(task: Task, findings: Findings) -> Array:
    """While plain descents are owed. The more of those miss, the more rests on the walks, but long ones can wait."""
    wanted = task.xp.clip(_walks_for(task, findings) * findings.tally.missed**2, 1, UNANIMOUS)
    return select(_are_walks_long(findings), 1.0, wanted)


def plain_owed(task: Task, findings: Findings) -> Array:
    return task.xp.minimum(_plain_wanted(task, findings), plain_affordable(task))


def plain_affordable(task: Task) -> int:
    return max(task.allowance - CHEAP, 0) // A_DESCENT


def _walks_for(task: Task, findings: Findings) -> Array:
    is_thorough = _are_walks_long(findings) & findings.walks.is_unanimous
    searched = task.xp.minimum(findings.survey.terms.searched(task).sum(), MOST_VARIABLES)
    return FEWEST_WALKS + WALKS_A_VARIABLE * searched * ~is_thorough


def _are_walks_long(findings: Findings) -> Array:
    return findings.work // THOROUGH > findings.walks.searches


def _plain_wanted(task: Task, findings: Findings) -> Array:
    """Sweeps cover one variable in full, and ever less of the space with each further one.

    A tenth of the descents will do while none misses, and all are wanted once three in ten do. A third will do if the
    best fit stands far below all others, since a better one is mostly found in a crowd of rivals.
    """
    xp, searched = task.xp, findings.survey.terms.searched(task).sum()
    most = xp.minimum(2 * 3 ** xp.minimum(searched, 5), MOST_PLAIN)
    is_alone = findings.runner_up > FAR_BELOW * findings.best.value
    return most * xp.minimum(0.1 + 3 * findings.tally.missed, select(is_alone, 1 / 3, 1.0))
