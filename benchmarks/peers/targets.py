"""What the default method is meant to achieve, each marked met or missed."""

import math
import operator
from collections.abc import Iterator
from typing import Any

from benchmarks.peers.cases import ATOMS, GROUPS
from benchmarks.peers.solvers import PEERS
from benchmarks.peers.summary import Records

BOX_GROUPS = ["catalogue", "bbob5", "bbob20"]
_RELATIONS = {"at least": operator.ge, "at most": operator.le, "above": operator.gt}


def targets(records: Records) -> list[dict[str, Any]]:
    rows = []
    for what, measured, relation, limit in _figures(records):
        verdict = "met" if _RELATIONS[relation](measured, limit) else "missed"
        verdict = "not measured" if math.isnan(measured) else verdict
        rows.append(
            {"figure": what, "target": f"{relation} {limit}", "measured": measured, "verdict": verdict}
        )
    return rows


def _lead(records: Records, group: str) -> float:
    """jaxglob's smallest lead over a peer, each on the problems that the peer ran."""
    ran = {peer: problems for peer in PEERS if (problems := records.problems(group, peer))}
    return min((records.lead(group, peer, problems) for peer, problems in ran.items()), default=math.nan)


def _figures(records: Records) -> Iterator[tuple[str, float, str, float]]:
    yield "Catalogue: % solved", records.share("catalogue", "jaxglob"), "at least", 97
    yield "Catalogue: points above the best peer", _lead(records, "catalogue"), "above", 0
    yield "Catalogue: calls over MLSL's", 1 / records.ratios(["catalogue"], "mlsl").calls, "at most", 1.5
    for group in ("bbob5", "bbob20"):
        yield f"{GROUPS[group]}: points above the best peer", _lead(records, group), "at least", 5
    for peer, factor in (("mlsl", 5), ("dual_annealing", 20)):
        speed = records.ratios(BOX_GROUPS, peer).seconds
        yield f"Catalogue and BBOB: {peer}'s warm time over jaxglob's", speed, "at least", factor
    own, optax = (records.median("seconds", "startup", name, "rastrigin") for name in ("jaxglob", "optax"))
    yield "First call over an Optax L-BFGS loop's", own / optax, "at most", 6

    clusters = [f"{atoms} atoms" for atoms in ATOMS[:3]]
    for cluster in clusters:
        yield f"{cluster}: % solved", records.share("clusters", "jaxglob", cluster), "at least", 80
    lead = records.lead("clusters", "basinhopping", clusters)
    yield "Those clusters: points above basinhopping", lead, "above", 0
    for mode in ("whole budget", "stop at the target"):
        speed = records.fits_per_second(mode, "jaxglob") / records.fits_per_second(mode, "dual_annealing")
        yield f"Fits, {mode}: throughput over dual_annealing's", speed, "at least", 100
