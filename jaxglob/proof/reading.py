"""From a jaxpr to a tape.

What does not depend on the variables is computed at once, as JAX would compute it, and is data from then on.
Rules of differentiation are never read, so `custom_jvp` and `stop_gradient` cannot mislead a proof.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from jaxglob.model.equations import bind
from jaxglob.proof import primitives
from jaxglob.proof.complex_numbers import COMPLEX, Complex
from jaxglob.proof.recording import MOST_NODES, Recorder, Term, joined
from jaxglob.proof.tape import Tape

_CALLS = {"jit", "call", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_COPIES = {"copy", "stop_gradient", "name", "device_put", "optimization_barrier", "sharding_constraint"}
_ALL = slice(None)
_MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split"], _ALL),
    **dict.fromkeys(["squeeze", "stack", "tile", "transpose", "unstack"], _ALL),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
"""The primitives that only move data, with the operands that they move. The others say where."""
_BY_KIND = {"b": primitives.BOOLEAN, "i": primitives.INTEGER, "u": primitives.INTEGER, "f": primitives.REAL}
_DESCRIPTIONS = {
    "while": "a loop of unknown length ('while'), as in an ODE solver",
    "bitcast_convert_type": "the bits of a number ('bitcast_convert_type'), which copysign and ndtr read. "
    "Write those with sign and erfc",
    "pure_callback": "a callback ('pure_callback')",
    "io_callback": "a callback ('io_callback')",
}


class Unbounded(NamedTuple):
    """Stands for a value that cannot be bounded. It matters only if the residuals need it."""

    cause: str
    place: str = ""
    """The line of the user's code."""


@np.errstate(all="ignore")
def read(closed: Any, numbers: Sequence[Any], lower: np.ndarray, upper: np.ndarray) -> Tape:
    """The first output of a jaxpr of a flat point and `numbers`, as a tape of the variables that are not fixed."""
    is_free = lower < upper
    if not is_free.any():
        raise ValueError("The bounds fix every variable, so there is nothing to prove.")
    recorder = Recorder(lower[is_free], upper[is_free])
    places = np.where(is_free, np.cumsum(is_free) - 1, is_free.sum() + np.arange(len(lower)))
    point = joined([recorder.variables, recorder.constant(lower)])[places]
    reader = _Reader(recorder)
    residuals = reader.walk(closed, [point, *numbers])[0]
    if isinstance(residuals, Unbounded):
        place = f" It comes from {residuals.place}." if residuals.place else ""
        raise NotImplementedError(f"prove cannot bound {residuals.cause}.{place} See 'Proofs' in the manual.")
    tape = recorder.tape(reader.lifted(residuals))
    if not tape.variables[tape.output]:
        raise ValueError("The residuals do not depend on the variables, so there is nothing to prove.")
    return tape


def _varies(value: Any) -> bool:
    return isinstance(value, Term | Complex)


class _Reader:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def walk(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

        def value_of(atom: Any) -> Any:
            value = atom.val if isinstance(atom, Literal) else values[atom]
            if isinstance(value, Term) and value.value is not None:
                value = value.value
            is_key = jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended)
            is_data = not (_varies(value) or isinstance(value, Unbounded) or is_key)
            return np.asarray(value).astype(atom.aval.dtype) if is_data else value

        for equation in jaxpr.eqns:
            try:
                if not all(hasattr(atom.aval, "dtype") for atom in equation.invars):
                    raise NotImplementedError(f"the operation {equation.primitive.name!r}")
                outputs = self._equation(equation, list(map(value_of, equation.invars)))
            except NotImplementedError as error:
                outputs = [Unbounded(str(error))] * len(equation.outvars)
            for variable, output in zip(equation.outvars, outputs, strict=True):
                if isinstance(output, Unbounded) and not output.place:
                    output = output._replace(place=source_info_util.summarize(equation.source_info))
                values[variable] = output
        return list(map(value_of, jaxpr.outvars))

    def lifted(self, value: Any) -> Any:
        if _varies(value):
            return value
        if isinstance(value, Unbounded):
            raise NotImplementedError(value.cause)
        if np.iscomplexobj(value):
            return Complex(self._recorder.constant(value.real), self._recorder.constant(value.imag))
        return self._recorder.constant(value)

    def _equation(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        unbounded = [operand for operand in operands if isinstance(operand, Unbounded)]
        if not (unbounded or any(map(_varies, operands)) or equation.effects):
            return _computed(equation, operands)
        if name in _CALLS:
            return self.walk(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], operands)
        if name == "cond":
            return self._cond(params["branches"], operands)
        if name in _COPIES:
            return operands
        if unbounded:
            return unbounded[:1] * len(equation.outvars)
        if name == "scan":
            return self._scan(params, operands)
        if name in _MOVES and (moved := self._move(equation, operands)) is not None:
            return moved
        rule, output = _rule(equation), _output(equation)
        result = rule(*map(self.lifted, operands), **params)
        if output.dtype.kind in "iu":
            limits = np.iinfo(output.dtype)
            if (result.range.lo < limits.min).any() or (result.range.hi > limits.max).any():
                raise NotImplementedError(f"{name!r} on integers that may overflow {output.dtype}")
        return [result.moved(lambda array: np.broadcast_to(array, output.shape))]

    def _move(self, equation: JaxprEqn, operands: list[Any]) -> list[Any] | None:
        """The primitive is run on the addresses of the elements. None if where they go depends on the variables."""
        name, params = equation.primitive.name, equation.params
        moved = range(len(operands))[_MOVES[name]]
        if any(_varies(operand) for place, operand in enumerate(operands) if place not in moved):
            return None
        if params.get("update_jaxpr") is not None:
            return None
        if name == "gather":
            equation = equation.replace(params=params | {"fill_value": -1})

        def move(output: int, *addresses: np.ndarray) -> np.ndarray:
            arguments = list(operands)
            arguments[_MOVES[name]] = addresses
            result = np.asarray(_computed(equation, arguments)[output])
            if (result < 0).any():
                raise NotImplementedError("an index beyond the end of an array")
            return result

        first, *others = (self.lifted(operands[place]) for place in moved)
        return [first.moved(functools.partial(move, k), *others) for k in range(len(equation.outvars))]

    def _cond(self, branches: Sequence[Any], operands: list[Any]) -> list[Any]:
        index, *arguments = operands
        if isinstance(index, np.ndarray):
            return self.walk(branches[int(np.clip(index, 0, len(branches) - 1))], arguments)
        index, results = self.lifted(index), []
        for cases in zip(*(self.walk(branch, arguments) for branch in branches), strict=True):
            lifted = list(map(self.lifted, cases))
            results.append(
                (COMPLEX if isinstance(lifted[0], Complex) else primitives.REAL)["select_n"](index, *lifted)
            )
        return results

    def _scan(self, params: dict[str, Any], operands: list[Any]) -> list[Any]:
        if not 0 < params["length"] <= MOST_NODES:
            raise NotImplementedError(f"a 'scan' of {params['length']:,} steps")
        if "ft_in" in params:
            fixed, carried, _ = (len(list(part)) for part in params["ft_in"].update(operands).unpack())
        else:
            fixed, carried = params["num_consts"], params["num_carry"]
        carry, direction, rows = operands[fixed : fixed + carried], -1 if params["reverse"] else 1, []
        for step in range(params["length"])[::direction]:
            inputs = [array[step] for array in operands[fixed + carried :]]
            outputs = self.walk(params["jaxpr"], [*operands[:fixed], *carry, *inputs])
            carry = outputs[:carried]
            rows.append(list(map(self.lifted, outputs[carried:])))
        return [*carry, *(joined(column, np.stack) for column in zip(*rows[::direction], strict=True))]


def _output(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _rule(equation: JaxprEqn) -> Callable[..., Any]:
    name = equation.primitive.name
    dtypes = [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)]
    kinds = [getattr(dtype, "kind", "") for dtype in dtypes]
    if name == "convert_element_type":
        return _conversion(*dtypes)
    rules = COMPLEX if "c" in kinds else _BY_KIND.get(kinds[-1 if name == "select_n" else 0], {})
    if name in rules:
        return rules[name]
    if name in _MOVES and name != "scatter":
        raise NotImplementedError(f"an index that depends on the variables ({name!r})")
    domain = " on complex numbers" if "c" in kinds else " on integers" if kinds[0] in ("i", "u") else ""
    raise NotImplementedError(_DESCRIPTIONS.get(name, f"the operation {name!r}{domain}"))


def _conversion(old: Any, new: Any) -> Callable[..., Any]:
    def convert(x: Any, **_: Any) -> Any:
        if new.kind == "b":
            return ~primitives.equal(x, x.recorder.constant(0.0))
        if new.kind == "c":
            return x if old.kind == "c" else Complex(x, x.recorder.constant(np.zeros(x.shape)))
        return x.real if old.kind == "c" else x

    is_known = old.kind in "biufc" and new.kind in "biufc" and (old.kind, new.kind) != ("c", "b")
    is_inexact = is_known and old.kind in "fc" and new.kind != "b"
    if not is_known or (is_inexact and (new.kind in "iu" or np.finfo(new).bits < np.finfo(old).bits)):
        raise NotImplementedError(f"a conversion from {old} to {new}")
    return convert


def _computed(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """JAX would compile each operation, so NumPy does the commonest moves."""
    params = equation.params
    match equation.primitive.name, operands:
        case "squeeze" | "reshape", [np.ndarray() as x] if (
            params.get("dimensions") is None or "new_sizes" not in params
        ):
            return [x.reshape(_output(equation).shape)]
        case "slice", [np.ndarray() as x]:
            strides = params["strides"] or [1] * x.ndim
            return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "broadcast_in_dim", [np.ndarray() as x] if _is_sorted(params["broadcast_dimensions"]):
            shape, kept = params["shape"], params["broadcast_dimensions"]
            return [
                np.broadcast_to(np.expand_dims(x, [k for k in range(len(shape)) if k not in kept]), shape)
            ]
    return bind(equation, *operands)


def _is_sorted(axes: Sequence[int]) -> bool:
    return list(axes) == sorted(axes)
