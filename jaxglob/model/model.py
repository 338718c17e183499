"""The objective and the constraints as JAX functions of one flat point, with the choice of their derivatives."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr

from jaxglob.backend import Array, namespace
from jaxglob.model.derivative import Derivative
from jaxglob.model.fingerprint import Contents
from jaxglob.model.footprint import footprint
from jaxglob.model.pieces import table_of
from jaxglob.model.programs import Trace, Traced
from jaxglob.model.traits import has_checkpointed_loop, traits_of
from jaxglob.problem.objective import DIFFERENCE_POINTS, Objective
from jaxglob.problem.signature import Static

CHECKPOINTED_PRICE = 24
"""Empirical: a value with its reverse pass through Equinox's checkpointed loop, in values."""
MOST_REVERSE_ROWS = 2000
"""The reverse passes for the Jacobian of m residuals need an m x m array."""

Inputs = list[Any]
"""All that the functions read besides the point: the numbers in their arguments, and what they closed over."""


class Outputs(NamedTuple):
    """What the user's functions gave at a point, or at each row of a batch."""

    value: Any
    constraints: Any
    aux: Any = None
    gradient: Any = None
    jacobian: Any = None
    curvature: Any = None
    residuals: Any = None
    """Only for the differences of a sum of squares."""
    sample: Any = None
    """For the errors of a fit: the residuals as `fun` returned them, and their Jacobian."""


def inputs_of(trace: Trace) -> Inputs:
    """A constant comes as a new view, so that JAX's own conversion can go: see `conversions`."""
    constants = (constant for part in trace.parts for constant in part.closed.consts)
    return [
        *trace.numbers,
        *(np.asarray(each).view() if isinstance(each, np.ndarray) else each for each in constants),
    ]


class Model:
    """It holds the traced programs, and neither the user's functions nor their data."""

    def __init__(self, trace: Trace, objective: Objective) -> None:
        self.equality = trace.equality
        self.least_squares = objective.vector is not None
        self.traits = traits_of(*(part.closed.jaxpr for part in trace.parts))
        self.table = table_of(*(part.closed.jaxpr for part in trace.parts))
        self.elements_of_values = sum(footprint(part.closed.jaxpr, 0) for part in trace.parts)
        """Those that the values at one point hold at once."""
        self.aux_shapes = trace.objective.shapes[2]
        self.has_complex_values = trace.has_complex_values
        self.rows: int = trace.objective.shapes[0].size
        """The number of residuals, or else 1."""
        self.programs: dict[Any, Any] = {}
        """What has been compiled of it, by kind and shape. These live as long as it does."""
        self.original: Model | None = None
        """An earlier model with the same values and first derivatives in x, which can search in this one's place.
        Its other derivatives may follow other rules."""
        self.contents: list[Contents] = []
        """Of the arrays inside its programs."""
        self.steady_constants: tuple[int, ...] | None = None
        """The checksum of the last constants that two traces agreed on, and so were not drawn at random."""
        self.derivatives: Any = None
        """The jaxpr of its exact derivatives as JAX gives them, if it has any."""
        self._slopes: dict[str, Derivative] = {}
        inputs = inputs_of(trace)
        self._point = trace.objective.closed.in_avals[0]
        self._inputs = [*trace.objective.closed.in_avals[1:], *map(jax.typeof, inputs[len(trace.numbers) :])]
        self._objective = _hoisted(trace, trace.objective)
        self._constraints = _hoisted(trace, trace.constraints) if trace.constraints else _no_constraints
        self._jac = _hoisted(trace, trace.jac) if trace.jac else None

        is_given = isinstance(objective.jac, Static) or objective.jac == "returned"
        self.mode: str = "given" if is_given else str(objective.jac)
        self.price = 1
        self._constraints_forward = self.mode == "forward" or len(self.equality) >= self._point.size
        if self.mode == "auto" and not objective.is_differentiated:
            self.mode = "reverse"
        elif self.mode == "auto":
            self._choose_mode(trace)
        elif objective.is_differentiated and not self.difference_points:
            self._trace_derivatives()
        if self.difference_points:
            self.price = 1 + self.difference_points * self._point.size
            self._slopes = {}
        elif self.derivatives is not None and self.traits.may_lose_slopes:
            # A callback in a rule of differentiation shows only here.
            self.traits = self.traits.with_callbacks_of(traits_of(self.derivatives.jaxpr))

        self.is_guarded = False
        """Whether its derivatives have the guards of `model.guards`."""
        self.first_try = self
        """The same without guards, which is quicker. A callback of the user's must meet a point only once."""
        if self._slopes and self.traits.may_lose_slopes:
            self._add_guards()

    @functools.cached_property
    def elements_of_derivatives(self) -> int:
        """As `elements_of_values`, with the exact derivatives if it has any."""
        return self.elements_of_values if self.derivatives is None else footprint(self.derivatives.jaxpr, -1)

    @property
    def tries_twice(self) -> bool:
        return self.first_try is not self

    @property
    def difference_points(self) -> int:
        return DIFFERENCE_POINTS.get(self.mode, 0)

    @property
    def is_forward_only(self) -> bool:
        """Whether further derivatives should be taken in forward mode too."""
        return self.mode == "forward" and (self.traits.loops or not self.least_squares)

    def values(self, inputs: Inputs, x: jax.Array) -> Outputs:
        value, _, aux, output = self._objective(inputs, x)
        if not self.least_squares:
            return Outputs(value, self._constraints(inputs, x), aux)
        residuals = value if self.difference_points else None
        return Outputs(
            jnp.sum(value**2), self._constraints(inputs, x), aux, residuals=residuals, sample=(output, None)
        )

    def values_and_derivatives(self, inputs: Inputs, x: jax.Array) -> Outputs:
        outputs = self._differentiated(inputs, x)
        if not self.least_squares:
            return outputs
        residuals, jacobian = outputs.value, outputs.gradient
        slope, curvature = normal_equations(residuals, jacobian)
        sample = outputs.sample, jacobian
        return outputs._replace(
            value=jnp.sum(residuals**2), gradient=slope, curvature=curvature, sample=sample
        )

    def _add_guards(self) -> None:
        if not self.traits.calls_users_python:
            unguarded = copy.copy(self)
            unguarded.programs = {}
            self.first_try = unguarded.first_try = unguarded
        self.is_guarded = True
        self._differentiated = self._differentiate(True)

    def _trace_derivatives(self) -> None:
        objective, constraints = self._objective, self._constraints
        forward = self.mode == "forward"

        def value_of(inputs: Inputs, x: jax.Array) -> tuple[jax.Array, Any]:
            value, _, aux, output = objective(inputs, x)
            return value, (value, aux, output if self.least_squares else None)

        shapes = (self._inputs, self._point)
        self._slopes = {}
        try:
            if self.mode != "given":
                self._slopes["objective"] = Derivative(value_of, *shapes, forward)
            if self.equality:
                self._slopes["constraints"] = Derivative(
                    lambda inputs, x: (constraints(inputs, x), None), *shapes, self._constraints_forward
                )
            differentiated = self._differentiate(False)
            self.derivatives = differentiated.trace(*shapes).jaxpr
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                f"JAX cannot differentiate fun in {self.mode} mode. Pass jac='forward' if it has a while loop, "
                f"jac='2-point' if it has no derivative at all, or leave jac out. ({error})"
            ) from error
        self._differentiated = differentiated

    def _differentiate(self, is_guarded: bool) -> Any:
        """The outputs with derivatives. For least squares, those are the residuals and their Jacobian."""

        @jax.jit
        def jaxglob_derivatives(inputs: Inputs, x: jax.Array) -> Outputs:
            found = {
                name: at(inputs, x, is_guarded, self.traits.has_roots) for name, at in self._slopes.items()
            }
            if self.mode == "given":
                value, gradient, aux, output = self._objective(inputs, x)
                gradient = self._jac(inputs, x) if self._jac else gradient
            else:
                gradient, (value, aux, output) = found["objective"]
            normals = found["constraints"][0] if self.equality else jnp.zeros((0, x.size), x.dtype)
            sample = output if self.least_squares else None
            return Outputs(value, self._constraints(inputs, x), aux, gradient, normals, sample=sample)

        return jaxglob_derivatives

    def _choose_mode(self, trace: Trace) -> None:
        """The first exact mode that works at a fair price, or else differences."""
        size, rows = self._point.size, self.rows
        modes = ["forward", "reverse"] if self.least_squares and size <= rows else ["reverse", "forward"]
        if rows > max(size, MOST_REVERSE_ROWS):
            modes.remove("reverse")
        prices = {"reverse": 1, "forward": 1 if self.least_squares else 1 + size // 2}
        moving = [True] + [False] * len(trace.numbers)
        if self.traits.loops and any(
            has_checkpointed_loop(part.closed.jaxpr, moving) for part in trace.parts
        ):
            prices["reverse"] = CHECKPOINTED_PRICE * rows
            # Differences lose half of the digits, which float32 cannot spare, so they must save half of the work.
            differences_pay = 2 * (1 + size) <= prices["reverse"] and self._point.dtype == jnp.float64
            modes = [mode for mode in modes if mode == "reverse" and not differences_pay]
        constraints_modes = [self._constraints_forward]
        if self.equality:
            constraints_modes.append(not self._constraints_forward)
        for mode, constraints_forward in itertools.product(modes, constraints_modes):
            self.mode = mode
            self.price = prices[mode]
            self._constraints_forward = constraints_forward
            with contextlib.suppress(TypeError, ValueError, NotImplementedError, RuntimeError):
                self._trace_derivatives()
                return
        self.mode = difference_mode(self._point.dtype)


def difference_mode(dtype: np.dtype) -> str:
    return "2-point" if dtype == np.float64 else "3-point"


def normal_equations(residuals: Array, jacobian: Array) -> tuple[Array, Array]:
    """The gradient 2 J'r of the sum of squares, and its Gauss-Newton matrix 2 J'J."""
    product = np.matmul if namespace(jacobian) is np else functools.partial(jnp.matmul, precision="highest")
    return 2 * product(jacobian.mT, residuals[..., None])[..., 0], 2 * product(jacobian.mT, jacobian)


def _hoisted(trace: Trace, part: Traced) -> Callable[[Inputs, jax.Array], Any]:
    """`part` as a function that reads its constants from the inputs, and so keeps none of them."""
    count = len(trace.numbers)
    earlier = next(i for i, other in enumerate(trace.parts) if other is part)
    start = count + sum(len(other.closed.consts) for other in trace.parts[:earlier])
    stop = start + len(part.closed.consts)
    structure = jax.tree.structure(part.shapes)
    closed = jax.make_jaxpr(functools.partial(eval_jaxpr, part.closed.jaxpr))(
        list(map(jax.typeof, part.closed.consts)), *part.closed.in_avals
    )

    # Each later use transforms the jaxpr that jit keeps.
    @jax.jit
    def jaxglob_function(inputs: Inputs, x: jax.Array) -> Any:
        operands = *inputs[start:stop], x, *inputs[:count]
        return jax.tree.unflatten(structure, eval_jaxpr(closed.jaxpr, closed.consts, *operands))

    return jaxglob_function


def _no_constraints(inputs: Inputs, x: jax.Array) -> jax.Array:
    return jnp.zeros(0, x.dtype)
