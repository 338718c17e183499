"""Ask and tell, for experiments that run elsewhere."""

import math
import os
from typing import Any

import jax
import numpy as np

from jaxglob.api.arguments import plan_search, read_count, refuse_unknown
from jaxglob.api.watching import parameter_names, refuse_transformations
from jaxglob.checkpoint.resuming import Checkpoint
from jaxglob.engine.memory import check_variables
from jaxglob.engine.protocol import Method
from jaxglob.engine.result import Result
from jaxglob.model.context import precision
from jaxglob.model.model import Outputs
from jaxglob.problem.bounds import BoundsLike
from jaxglob.problem.imaginary import real_part
from jaxglob.problem.objective import DIFFERENCE_POINTS, flat_gradient
from jaxglob.problem.variables import read_variables
from jaxglob.run.sheet import SheetCourse


class Search:
    """The search that `minimize` makes on a black box, with the loop in your hands.

    Arguments that `minimize` has mean the same here.

    Args:
        inequalities: How many constraint values g(x) <= 0 you will tell for each point.
        equalities: How many constraint values h(x) = 0.
        jac: "2-point" or "3-point", whose points are asked for like any other, or True if you tell gradients.
        batch_size: The most points that one `ask` gives. It leaves the search unchanged.
        checkpoint: A file that every `tell` saves to, and from which a new `Search` goes on.

    Example:
        >>> import jaxglob
        >>> search = jaxglob.Search(bounds=[(0, 10)], max_evals=100)
        >>> while points := search.ask():
        ...     search.tell([(x[0] - 3) ** 2 for x in points])
        >>> search.result().x.round(4)
        array([3.])
    """

    def __init__(
        self,
        x0: Any = None,
        *,
        bounds: BoundsLike | None = None,
        start_region: BoundsLike | None = None,
        inequalities: int = 0,
        equalities: int = 0,
        integrality: Any = None,
        log_scale: Any = None,
        starts: Any = None,
        method: str | Method = "auto",
        jac: str | bool = "2-point",
        max_evals: int | float | None = None,
        target: float | None = None,
        feasibility_tol: float | None = None,
        key: int | jax.Array = 0,
        batch_size: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **unknown: Any,
    ) -> None:
        if (callable(x0) and jax.tree_util.all_leaves([x0])) or {"fun", "constraints"} & set(unknown):
            raise TypeError(
                "Search takes no functions: you evaluate the points from ask() and tell() their values. "
                "Declare constraints by their number, as inequalities= and equalities=."
            )
        refuse_unknown(unknown, parameter_names(Search)[:-1])
        refuse_transformations("Search", "use jaxglob.minimize with a JAX function")
        counts = {"inequalities": inequalities, "equalities": equalities}
        self._counts = {name: read_count(name, count) if count else 0 for name, count in counts.items()}
        self._batch_size = None if batch_size is None else read_count("batch_size", batch_size)
        self._gradients = jac is True
        if jac is not True and jac not in tuple(DIFFERENCE_POINTS):
            raise ValueError(
                f"jac must be '2-point', '3-point', or True if you tell gradients; got {jac!r:.80}."
            )
        if self._gradients and any(self._counts.values()):
            raise ValueError(
                "With constraints, Search takes all derivatives by differences. Leave out jac=True."
            )

        check_variables(False, x0, bounds, start_region)
        with precision(np.float64):
            variables, box = read_variables(x0, bounds, start_region, integrality, log_scale, starts)
        plan, settings = plan_search(
            variables,
            box,
            DIFFERENCE_POINTS.get(str(jac), 0),
            method=method,
            max_evals=max_evals,
            target=target,
            feasibility_tol=feasibility_tol,
            key=key,
        )
        equality = (False,) * self._counts["inequalities"] + (True,) * self._counts["equalities"]
        plan = plan._replace(equality=equality)
        self._layout, self._dtype = variables.layout, box.dtype
        self._asked: list[int] = []
        self._checkpoint = None
        if checkpoint is not None:
            told = {"fun": "told to a Search", "jac": str(jac)} | {
                name: str(n) for name, n in self._counts.items()
            }
            self._checkpoint = Checkpoint(checkpoint, plan, settings, told)
        self._course = SheetCourse(plan, settings)
        if self._checkpoint:
            self._checkpoint.resume(self._course)
        self._to_next_batch()

    def ask(self) -> list[Any]:
        """The points to evaluate next, each in the structure of the variables, or none once it has ended.

        Until `tell` is called, it gives the same points again.
        """
        if not self._course.running or (sheet := self._course.sheet) is None:
            return []
        rows = sheet.waiting()[: self._batch_size]
        self._asked = rows.tolist()
        return [self._layout.unflatten(x) for _, x in sheet.points(rows)]

    def tell(
        self, values: Any, *, inequalities: Any = None, equalities: Any = None, gradients: Any = None
    ) -> None:
        """Give the outcome at each point of the last `ask`, in order. A refused call changes nothing.

        Args:
            values: One number a point. NaN or None marks an experiment that failed.
            inequalities: For each point, its values of g.
            equalities: For each point, its values of h.
            gradients: With `jac=True`, one for each point, in the structure of the variables.
        """
        if not self._asked or (sheet := self._course.sheet) is None:
            raise RuntimeError(
                "No points are waiting for values. "
                + (
                    "Call ask() before each tell()."
                    if self._course.running
                    else "The search has ended: see result()."
                )
            )
        values = self._read_table("values", values, 1)[:, 0]
        told = {"inequalities": inequalities, "equalities": equalities}
        constraints = np.hstack(
            [self._read_table(name, told[name], count) for name, count in self._counts.items()]
        )
        gradients = self._read_gradients(gradients)
        for i, row in enumerate(self._asked):
            sheet.record(row, Outputs(values[i], constraints[i], None, gradients[i], np.zeros(0)))
        self._asked = []
        self._to_next_batch()
        if self._checkpoint:
            self._checkpoint.save(self._course)

    def result(self) -> Result:
        """The result of all that has been told. Its status is RUNNING until the search ends."""
        return self._course.result()

    def _to_next_batch(self) -> None:
        while self._course.running and self._course.step(math.inf):
            pass

    def _read_table(self, name: str, told: Any, width: int) -> np.ndarray:
        count = len(self._asked)
        if width == 0:
            if told is not None:
                raise ValueError(f"This search has no {name}. Declare their number, as Search({name}=...).")
            return np.zeros((count, 0))
        numbers = "one real number" if width == 1 else f"{width} real numbers"
        wanted = f"tell() needs {numbers} in {name} for each of the {count} points asked"
        try:
            if told is None:
                raise TypeError
            is_complex = np.iscomplexobj(told)
            table = np.asarray(
                real_part(np.asarray(told), np, name, name != "values") if is_complex else told, float
            )
        except (TypeError, ValueError):
            raise TypeError(f"{wanted}; got {told!r:.80}.") from None
        if table.size != count * width or (count > 1 and len(table) != count):
            raise ValueError(f"{wanted}; got shape {table.shape}. Give NaN for an experiment that failed.")
        return table.reshape(count, width)

    def _read_gradients(self, gradients: Any) -> list[Any]:
        count = len(self._asked)
        if not self._gradients:
            if gradients is not None:
                raise ValueError(
                    "This search takes finite differences. To tell gradients, use Search(jac=True)."
                )
            return [None] * count
        if not isinstance(gradients, list | tuple | np.ndarray | jax.Array) or len(gradients) != count:
            raise ValueError(
                f"With jac=True, tell() needs gradients=, one for each of the {count} points asked."
            )
        failed = np.full(self._layout.size, np.nan)
        return [
            failed if each is None else flat_gradient(each, self._layout, np, self._dtype)
            for each in gradients
        ]
