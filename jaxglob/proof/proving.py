"""The call that proves a fit."""

import contextlib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call
from jaxglob.api.watching import read_max_time, refuse_transformations
from jaxglob.fitting.noise import Noise
from jaxglob.fitting.printing import variable_name
from jaxglob.model.context import own_settings
from jaxglob.model.programs import trace
from jaxglob.problem.bounds import BoundsLike
from jaxglob.problem.objective import SumOfSquares
from jaxglob.proof.branching import Tree
from jaxglob.proof.fitter import Domain, Fitter
from jaxglob.proof.incumbent import Incumbent
from jaxglob.proof.outcome import Proof
from jaxglob.proof.reading import read
from jaxglob.proof.verdict import Ending, conclude

_ADVICE = {
    "constraints": "A proof covers a box and nothing else. If the best point of the box keeps your constraints, "
    "it is also the best that does.",
    "noise": "Leave it out for 'common' and 'known', which do not change the sum of squares. No other is covered.",
    "priors": "Divide the residuals by the noise, and return each prior as one more, (value - mean) / width.",
    "start_region starts method jac max_evals target batch_size devices callback checkpoint loop": (
        "Give it to least_squares, and then pass that fit's x to prove as x0."
    ),
}


def prove(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: BoundsLike = None,
    args: Any = (),
    integrality: Any = None,
    log_scale: Any = None,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
    gap: float = 1e-6,
    max_time: float | None = 60.0,
    key: int | jax.Array = 0,
    progress: bool = False,
    **unknown: Any,
) -> Proof:
    """Find the least sum of squares of the residuals `fun(x, *args)` within finite bounds, and prove that it is.

    The box is split into ever smaller ones, and each is dropped once a rigorous bound shows that all its values are
    above (1 - gap) times the best. A lower point that turns up on the way is polished and becomes the best.
    It suits models in closed form with up to about six parameters.

    Args:
        fun: A JAX function that returns residuals, as for `least_squares`.
        x0: A point to begin from, such as a fit's `x`. Without one, `least_squares` searches first.
        bounds: A finite range for every variable, in any form that `minimize` takes.
        args, integrality, log_scale, has_aux, loss, f_scale, key: As for `least_squares`.
        gap: The share of the best value by which the lower bound may fall short of it.
        max_time: The seconds after which the proof gives up, or None. The first search is not counted.
        progress: Whether to show a progress bar with the best value and the lower bound.

    Returns:
        A `Proof`, with `x`, `fun`, `lower_bound`, `proven` and `message`. Ctrl-C returns what is known so far.

    Raises:
        NotImplementedError: If the residuals need an operation that cannot be bounded. The message names it.

    Example:
        >>> import numpy as np, jax.numpy as jnp, jaxglob
        >>> t = np.linspace(0, 4, 30)
        >>> y = 2 * np.sin(7 * t) + 0.1 * np.cos(40 * t**2)
        >>> proof = jaxglob.prove(lambda x: x[0] * jnp.sin(x[1] * t) - y, bounds=[(0, 5), (0, 20)])
        >>> proof.proven, round(float(proof.x[1]), 1)
        (True, 7.0)
    """
    _refuse_keywords(unknown)
    refuse_transformations("prove", "use least_squares")
    if not callable(fun):
        raise TypeError(f"fun must be a function of x that returns residuals; got {fun!r:.80}.")
    if bounds is None:
        raise ValueError("prove needs bounds=, with a finite range for every variable.")
    if isinstance(gap, bool) or not isinstance(gap, numbers.Real) or not 0 < float(gap) < 1:
        raise ValueError(f"gap must be a number above 0 and below 1, such as 1e-6; got {gap!r:.80}.")
    options = {
        "bounds": _widened(bounds),
        "args": args,
        "integrality": integrality,
        "log_scale": log_scale,
        "has_aux": has_aux,
    }
    run = functools.partial(_prove, float(gap), read_max_time(max_time), key, bool(progress))
    objective = SumOfSquares(fun, Noise.read(loss, f_scale))
    return in_precision(run, objective, _widened(x0), **OF_MINIMIZE | options)


def _refuse_keywords(unknown: dict[str, Any]) -> None:
    for names, advice in _ADVICE.items():
        for name in unknown.keys() & names.split():
            raise TypeError(f"prove does not take {name}=. {advice}")
    refuse_unknown(unknown, list(inspect.signature(prove).parameters)[:-1])


def _widened(tree: Any) -> Any:
    """A float32 array would put the whole call in float32. A dict keeps its order, which may have a meaning."""

    def widen(node: Any) -> Any:
        if type(node) is dict:
            return {name: _widened(value) for name, value in node.items()}
        is_array = isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype in (
            np.float32,
            np.complex64,
        )
        return np.asarray(node, np.result_type(node.dtype, np.float64)) if is_array else node

    return jax.tree.map(widen, tree, is_leaf=lambda node: type(node) is dict)


def _prove(gap: float, max_time: float | None, key: Any, progress: bool, call: Call) -> Proof:
    box, program = Domain(call), trace(call.functions)
    with own_settings():
        tape = read(program.objective.closed, program.numbers, box.lower, box.upper)
    is_free = box.lower < box.upper
    tree = Tree(tape, box.lower[is_free], box.upper[is_free], box.is_integer[is_free])
    fitter = Fitter(program, box, key)
    incumbent = Incumbent(tape, fitter, box.lower, box.upper, gap)
    with np.errstate(all="ignore"):
        if box.x0 is not None:
            incumbent.search(box.x0)
        if incumbent.best is None and not fitter.was_interrupted:
            incumbent.search(None)
        if incumbent.best is None and fitter.was_interrupted:
            raise KeyboardInterrupt
        if (first := incumbent.best) is None:
            raise ValueError(f"prove found no point with a finite sum of squares. {fitter.message}")
        deadline = monotonic() + (math.inf if max_time is None else max_time)
        try:
            with _progress_bar(tree, incumbent) if progress else contextlib.nullcontext(lambda: None) as show:
                ending = _branch(tree, incumbent, fitter, deadline, show)
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
    layout = call.functions.layout
    names = [variable_name(layout, index) for index in np.flatnonzero(is_free).tolist()]
    return conclude(tree, first, incumbent.best or first, gap, ending, layout, names)


def _branch(
    tree: Tree, incumbent: Incumbent, fitter: Fitter, deadline: float, show: Callable[[], None]
) -> Ending:
    def offer(points: np.ndarray) -> None:
        incumbent.offer(points)
        follow_best()
        show()

    def follow_best() -> None:
        assert incumbent.best is not None
        tree.cut = min(tree.cut, incumbent.best.cut)

    def is_over() -> bool:
        return fitter.was_interrupted or monotonic() >= deadline

    follow_best()
    while tree.has_work:
        if is_over():
            return Ending.INTERRUPTED if fitter.was_interrupted else Ending.MAX_TIME
        if tree.is_full:
            return Ending.MEMORY
        tree.advance(offer, is_over)
    return Ending.FINISHED


@contextlib.contextmanager
def _progress_bar(tree: Tree, incumbent: Incumbent) -> Iterator[Callable[[], None]]:
    from tqdm.auto import tqdm

    with tqdm(unit=" boxes", unit_scale=True, miniters=0) as bar:

        def show() -> None:
            assert incumbent.best is not None
            state = (
                f"best={incumbent.best.fun:.8g}, bound={tree.lower_bound:.8g}, open={len(tree.open.bound)}"
            )
            bar.set_postfix_str(state, refresh=False)
            bar.update(tree.count - bar.n)

        try:
            yield show
        finally:
            show()
