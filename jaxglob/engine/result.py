"""What a solve returns."""

import enum
import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxglob.problem.variables import FLOAT64_ADVICE


class Status(enum.IntEnum):
    """Why a run ended. `result.status` holds one of these as an integer array.

    Attributes:
        RUNNING: The search has not ended, as in a callback.
        TARGET_REACHED: A feasible value reached `target`.
        CONVERGED: The method's own rule ended it.
        MAX_EVALS: The budget was spent.
        MAX_TIME: The time was up.
        CALLBACK: The callback ended it.
        INTERRUPTED: Ctrl-C did.
        INFEASIBLE: No point was feasible.
        NO_FINITE_VALUE: Every value was NaN, infinite or not real.
        INVALID_INPUT: Traced bounds, `x0`, `max_evals` or data made no sense.
        DIVERGED: The value fell without limit.
        FLAT: Every point had the same value.
        NO_GRADIENT: The gradient was NaN at the lowest points, and differences could not take its place.
        SINGULAR: The lowest values lie at a pole or are rounding error, and no minimum was found.
        STALLED: The search ended by its own rule, but short of a minimum.
    """

    RUNNING = 0
    TARGET_REACHED = 1
    CONVERGED = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6
    INFEASIBLE = 7
    NO_FINITE_VALUE = 8
    INVALID_INPUT = 9
    DIVERGED = 10
    FLAT = 11
    NO_GRADIENT = 12
    SINGULAR = 13
    STALLED = 14


_MESSAGES = {
    Status.RUNNING: "The search has not ended.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.CONVERGED: "The method's own stopping rule ended the search.",
    Status.MAX_EVALS: "The budget of evaluations was spent.",
    Status.MAX_TIME: "The time limit was reached.",
    Status.CALLBACK: "The callback ended the search.",
    Status.INTERRUPTED: "The search was interrupted.",
    Status.INFEASIBLE: "No feasible point was found; x is the least violating. Check the constraints or search longer.",
    Status.NO_FINITE_VALUE: "fun was NaN, infinite or not real at every point. Check it, or start where it is finite.",
    Status.INVALID_INPUT: (
        "Nothing was evaluated: reversed or NaN bounds, x0 outside them, a budget below 1, or data whose differences "
        "float32 has rounded away."
    ),
    Status.DIVERGED: "fun fell without limit as x ran off, so it has no minimum. Check its sign, or give bounds.",
    Status.FLAT: "fun had one value at every point tried. Check that it depends on x, or start where it varies.",
    Status.NO_GRADIENT: "JAX's gradient was NaN where fun was lowest, so x may be no minimum. Pass jac='3-point'.",
    Status.SINGULAR: (
        "No minimum was found: where fun is lowest, it jumps when x changes in its last digits. Look for a pole, a "
        "width that shrinks to zero, or large terms that cancel, as they do with dates that are not centred."
    ),
    Status.STALLED: "The search stalled short of a minimum. Subtract large offsets from the data, or fix a variable.",
}


_SEARCHED = (Status.CONVERGED, Status.MAX_EVALS, Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
_COUNTS = ("searches", "hits", "singular")
_PASSED_OVER = " Lower values were passed over, since they lie at a pole or are rounding error."


def _evidence(status: int, searches: int, agreeing: int, confirmed: bool) -> str:
    if searches == 0 or status not in _SEARCHED:
        return ""
    count = f" {agreeing} of {searches} independent search{'es' * int(searches > 1)} reached the best value"
    if confirmed:
        return f"{count}."
    return f"{count}, too few to confirm it. Search longer with a larger max_evals, or compare other keys."


class Minima(NamedTuple):
    """Distinct local minima, best first. The first `count` rows are valid, and row 0 is the result itself."""

    x: Any
    fun: jax.Array
    count: jax.Array  # type: ignore[assignment]


class History(NamedTuple):
    """The best feasible value `fun[i]` after `nfev[i]` evaluations. The last entry repeats to fill the buffer."""

    nfev: jax.Array
    fun: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a search. It is a pytree: under `vmap` every field gains the batch axis.

    Attributes:
        x: The best point, in the structure of the variables.
        fun: The value there.
        success: Whether `x` is finite and feasible, reaches the target if there was one, and `status` names no
            failure, such as FLAT, DIVERGED, SINGULAR or STALLED.
        status: Why the search ended, as a `Status`.
        nfev: Points at which the objective was evaluated, those of finite differences included.
        njev: Gradients.
        nit: Iterations, as the method defines them.
        maxcv: The largest violation of a constraint at `x`.
        aux: With `has_aux`, what the objective returned beside its value at `x`.
        history: The best feasible value, `history.fun`, against `history.nfev`.
        minima: The distinct local minima, best first: `x`, `fun` and their `count`.
        info: Figures that belong to one method, such as the final radius of HiCS. "auto" and "multistart" give
            "searches", the independent searches that ended, and "hits", how many ended at each row of `minima`.
        nerr: Points at which a JAX function raised a runtime error. Each counts as a bad point.
        confirmed: Whether the search has evidence of its own for its best minimum, such as independent searches
            that ended there. It is no proof, and it is false for methods that gather no such evidence.
        jac_mode: Where gradients came from: "reverse", "forward", "2-point", "3-point" or "given".
        jac_price: The work of a value with its gradient, in values, as the default method charges it.
    """

    x: Any
    fun: jax.Array
    success: jax.Array
    status: jax.Array
    nfev: jax.Array
    njev: jax.Array
    nit: jax.Array
    maxcv: jax.Array
    aux: Any
    history: History
    minima: Minima
    info: dict[str, jax.Array]
    nerr: jax.Array | int = 0
    confirmed: jax.Array | bool = field(default=False, kw_only=True)
    _agreeing: jax.Array | int = field(default=0, kw_only=True)
    _periods: Any = field(default=None, kw_only=True)
    """For each flat variable, its period if the search found one, or else zero."""
    jac_mode: str = field(default="", metadata={"static": True})
    jac_price: int = field(default=1, metadata={"static": True})

    @property
    def message(self) -> Any:
        """The status and the evidence in words, or an array of them for a batch. It is not available inside `jit`."""
        status = np.asarray(self.status)
        is_narrow_by_default = (
            self.fun.dtype == np.float32 and jax.dtypes.canonicalize_dtype(float) == np.float32
        )
        advice = f" It ran in float32, JAX's default. {FLOAT64_ADVICE}" if is_narrow_by_default else ""

        def in_words(code: int, searches: int, agreeing: int, confirmed: bool, singular: int) -> str:
            others = _PASSED_OVER if singular and code in _SEARCHED else ""
            return _MESSAGES[Status(code)] + _evidence(code, searches, agreeing, confirmed) + others + advice

        figures = (
            status,
            self.info.get("searches", 0),
            self._agreeing,
            self.confirmed,
            self.info.get("singular", 0),
        )
        messages = np.vectorize(in_words)(*map(np.asarray, figures))
        return messages.item() if status.ndim == 0 else messages

    def to_dict(self) -> dict[str, Any]:
        """The fields as dicts, lists, numbers and strings, which `json.dumps` takes.

        JSON has no NaN or infinity, so they become None. `status` becomes its name, and `minima` and `history`
        lose the rows that only fill their arrays, except in a batch.
        """
        names = [field.name for field in fields(Result) if not field.name.startswith("_")]
        data = {name: getattr(self, name) for name in names} | {"message": self.message}
        data["status"] = np.array([status.name for status in Status])[np.asarray(self.status)]
        if np.ndim(self.status) == 0:
            count, entries = int(self.minima.count), len(np.unique(self.history.nfev))

            def valid(rows: Any, best: Any) -> Any:
                # What a module only carries has no rows.
                return np.asarray(rows)[:count] if np.ndim(rows) > np.ndim(best) else rows

            x, fun = jax.tree.map(valid, self.minima[:2], (self.x, self.fun))
            data["minima"] = Minima(x, fun, self.minima.count)
            if "hits" in self.info:
                data["info"] = self.info | {"hits": np.asarray(self.info["hits"])[:count]}
            data["history"] = jax.tree.map(lambda leaf: np.asarray(leaf)[:entries], self.history)
        return plain_data(data)

    def __repr__(self) -> str:
        return self._shown({})

    def _shown(self, more: dict[str, Any], without: tuple[str, ...] = ()) -> str:
        shown = {
            name: getattr(self, name) for name in ("success", "status", "fun", "x", "nfev", "njev", "nit")
        }
        if "searches" in self.info:
            shown = {"success": self.success, "confirmed": self.confirmed} | shown
        shown |= {"maxcv": self.maxcv} | ({} if self.aux is None else {"aux": self.aux})
        shown |= {name: value for name, value in self.info.items() if name not in _COUNTS} | more
        shown = {name: value for name, value in shown.items() if name not in without}
        if is_concrete(self.status) and self.status.ndim == 0:
            shown = {"message": self.message, **shown, "minima": f"{self.minima.count} distinct"}
            shown["status"] = Status(int(self.status)).name
        with np.printoptions(threshold=12, linewidth=90):
            texts = jax.tree.map(lambda leaf: _Text(np.asarray(leaf) if is_concrete(leaf) else leaf), shown)
        return "\n".join(f"{name:>9}: " + str(texts[name]).replace("\n", "\n" + " " * 11) for name in shown)


Outcome = TypeVar("Outcome", bound=Result)


def unless_interrupted(result: Outcome) -> Outcome:
    """For a caller whose own outcome has no place for the status."""
    if np.any(np.asarray(result.status) == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return result


def plain_data(value: Any) -> Any:
    """Any pytree as what JSON can hold. A node with named parts becomes a dict, and a strange leaf its repr."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return plain_data(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, complex):
        return plain_data({"real": value.real, "imag": value.imag})
    if isinstance(value, dict):
        return {str(key): plain_data(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return [plain_data(entry) for entry in value]
    parts = jax.tree.leaves_with_path(value, is_leaf=lambda part: part is not value)
    if parts and not parts[0][0]:
        return repr(value)
    return {jax.tree_util.keystr(path, simple=True): plain_data(part) for path, part in parts}


class _Text(str):
    """A string that shows no quotes inside a container."""

    __repr__ = str.__str__


def is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer)
