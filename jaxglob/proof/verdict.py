"""What the end of a branch and bound amounts to, in numbers and in words."""

import enum
from collections.abc import Sequence

import numpy as np

from jaxglob.problem.layout import Layout
from jaxglob.proof.branching import Tree
from jaxglob.proof.incumbent import Best
from jaxglob.proof.outcome import Proof


class Ending(enum.Enum):
    FINISHED = "Some boxes became too small to split, as they do at a pole, at a jump or where terms cancel."
    MAX_TIME = "The time ran out."
    MEMORY = "The open boxes filled the memory that they may take."
    INTERRUPTED = "It was interrupted."


def conclude(
    tree: Tree, first: Best, best: Best, gap: float, ending: Ending, layout: Layout, names: Sequence[str]
) -> Proof:
    """`first` is the best point before any box was bounded, and `names` are those of the free variables."""
    lower_bound = min(tree.lower_bound, best.cut)
    is_proven = best.is_exact or lower_bound >= best.fun * (1 - gap)
    is_closed = lower_bound >= min(tree.cut, best.cut)
    open_variables = {} if is_proven or is_closed else _open_variables(tree, names)
    if best.is_exact:
        message = "Proven: the residuals are zero but for rounding, and no sum of squares is below zero."
    elif is_proven:
        message = f"Proven: no point within the bounds is lower by more than a share of {gap:g}."
    elif is_closed:
        message = (
            f"Not proven. The gap is {1 - lower_bound / best.fun:.2g}, and the sum of squares has too few sure digits "
            "for a finer one. The cause is rounding, or arithmetic on data in float32. Allow a wider gap=, or give "
            "the data in float64."
        )
    else:
        message = f"Not proven. {ending.value} No point within the bounds is below {lower_bound:.8g}."
    if open_variables:
        places = (f"{name} in ({lo:.4g}, {hi:.4g})" for name, (lo, hi) in open_variables.items())
        message += f" Boxes were kept open by {', '.join(places)}."
    if best.fun < first.fun * (1 - gap):
        message += f" The proof found this point. It began from one with {first.fun:.8g}."
    return Proof(
        x=layout.unflatten(best.point),
        fun=best.fun,
        lower_bound=lower_bound,
        proven=is_proven,
        message=message,
        open_variables=open_variables,
        boxes=tree.count,
    )


def _open_variables(tree: Tree, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Those that were split most of late. If only a box that cannot be split is left, all of them, to place it."""
    boxes = tree.open if tree.has_work else tree.stuck
    least = tree.splits.max() / 3 if tree.has_work else 0
    worst = (j for j in np.argsort(-tree.splits, kind="stable").tolist() if tree.splits[j] >= least)
    return {names[j]: (float(boxes.lo[j].min()), float(boxes.hi[j].max()) + 0.0) for j in worst}
