"""Derivatives in which zero times an infinite or undefined factor is zero.

By the chain rule a derivative is a sum of products. In sqrt(max(t - t0, 0)), or in 1 / (1 + exp(z)) once exp overflows,
one factor is zero and another is not finite. JAX gives NaN, although the function is flat there. We run JAX's own
derivative program again, with a guard on each product that carries the tangent or the cotangent. So values never
change, and custom rules are guarded too. An operation whose form we do not know is left as it is.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxglob.model.equations import bind

# These have finite slopes, and none of them makes a finite number of one that is not.
_HARMLESS = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cos cumsum dot_general dynamic_slice gather
    iota mul neg pad reduce_sum reshape rev sin slice split square squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)

Flags = tuple[bool, ...]
"""For each of several arrays, whether it carries the tangent or the cotangent."""


def run_guarded(closed: Any, operands: Sequence[Any], forward: bool, may_be_pole: Any) -> list[Any]:
    """Run a derivative program whose last operand is the tangent or the cotangent.

    While `may_be_pole` holds, a truly infinite slope times zero stays undefined. It is None if no slope is infinite.
    """
    flags = (False,) * (len(operands) - 1) + (True,)
    try:
        return _Interpreter(functools.partial(_guarded, may_be_pole), forward).run(closed, flags, *operands)
    except Exception:
        # Another JAX may write its programs otherwise. The NaN then stays, and the loops report it.
        return eval_jaxpr(closed.jaxpr, closed.consts, *operands)


def is_harmless(equation: JaxprEqn) -> bool:
    """Whether a program of only such operations has a finite derivative wherever its value is finite."""
    name = equation.primitive.name
    outputs = [variable.aval for variable in equation.outvars]
    if name == "integer_pow":
        return equation.params["y"] > 0
    if name == "div":
        return isinstance(equation.invars[1], Literal)
    return name in _HARMLESS or not any(map(_is_inexact, outputs))


def _is_inexact(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact)


@functools.partial(jax.jit, static_argnames=("forward", "divides"))
def _guarded(
    may_be_pole: Any, output: Any, carrier: Any, partial: Any, *, forward: bool, divides: bool
) -> jax.Array:
    """Only an output that is not finite is replaced, so this can be differentiated again."""
    if divides:
        is_flat, is_steep = jnp.isinf(partial), partial == 0
    else:
        # Just before exp(z) overflows, its tangent does, and 1 / exp(z) is not yet quite zero.
        is_flat, is_steep = jnp.abs(partial) < float(jnp.finfo(output.dtype).tiny) ** 0.75, jnp.isinf(partial)
    is_still = carrier == 0
    if may_be_pole is not None and forward:
        is_flat &= ~(may_be_pole & jnp.isinf(carrier))
    elif may_be_pole is not None:
        is_still &= ~(may_be_pole & is_steep)
    return jnp.where(~jnp.isfinite(output) & (is_flat | is_still), 0, output)


class _Interpreter:
    def __init__(self, guarded: Callable[..., jax.Array], forward: bool) -> None:
        self._guarded, self._forward = guarded, forward
        self._flow = functools.cache(self._follow)

    def run(self, closed: Any, flags: Flags, *operands: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *operands), strict=True))
        carriers = self._flow(jaxpr, flags)
        risky = set[Var]()

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            reads = _flags(equation.invars, carriers)
            arrays = list(map(read, equation.invars))
            outputs = self._apply(equation, reads, *arrays)
            if not any(reads):
                if not is_harmless(equation) or any(_flags(equation.invars, risky)):
                    risky.update(equation.outvars)
            elif _may_be_undefined(equation):
                divides = equation.primitive is lax.div_p
                # In forward mode a NaN may pass through harmless operations, up to the one whose slope is zero.
                if divides or not self._forward or any(_flags(equation.invars, risky)):
                    factors = arrays if reads[0] or divides else arrays[::-1]
                    outputs = [self._guarded(*outputs, *factors, forward=self._forward, divides=divides)]
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, flags: Flags, *operands: Any) -> Sequence[Any]:
        primitive = equation.primitive
        if any(flags) and primitive.name in _REBUILT and (bodies := _bodies(equation)):
            inner = self._inner_flags(equation, flags)
            runs = [functools.partial(self.run, body, inner) for body in bodies]
            return _REBUILT[primitive.name](equation, runs, operands)
        return bind(equation, *operands)

    def _follow(self, jaxpr: Jaxpr, flags: Flags) -> set[Var]:
        """The variables that carry what the flagged inputs do."""
        carriers = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
        for equation in jaxpr.eqns:
            if not any(reads := _flags(equation.invars, carriers)):
                continue
            written = [True] * len(equation.outvars)
            if bodies := _bodies(equation):
                inner = self._inner_flags(equation, reads)
                written = list(map(any, zip(*(self._outputs(body, inner) for body in bodies), strict=True)))
                first, count = _carry(equation)
                written[:count] = inner[first : first + count]
            carriers.update(
                variable for variable, flag in zip(equation.outvars, written, strict=True) if flag
            )
        return carriers

    def _outputs(self, body: Any, flags: Flags) -> Flags:
        jaxpr = getattr(body, "jaxpr", body)
        return _flags(jaxpr.outvars, self._flow(jaxpr, flags))

    def _inner_flags(self, equation: JaxprEqn, flags: Flags) -> Flags:
        """Those of the body's inputs. In a loop, what a round flags is flagged in all rounds."""
        body, *_ = _bodies(equation)
        first, count = _carry(equation)
        inner = list(flags[_skipped(equation) :])
        while count:
            before = inner[first : first + count]
            after = list(map(max, before, self._outputs(body, tuple(inner))))
            if after == before:
                break
            inner[first : first + count] = after
        return tuple(inner)


def _flags(atoms: Sequence[Any], carriers: set[Var]) -> Flags:
    return tuple([not isinstance(atom, Literal) and atom in carriers for atom in atoms])


def _may_be_undefined(equation: JaxprEqn) -> bool:
    """Whether it is a product or a quotient of floats, and neither factor is a plain number other than zero."""
    if equation.primitive not in (lax.mul_p, lax.div_p):
        return False
    numbers = [atom.val for atom in equation.invars if isinstance(atom, Literal) and not jnp.ndim(atom.val)]
    return _is_inexact(equation.outvars[0].aval) and not any(0 < abs(n) < float("inf") for n in numbers)


def _bodies(equation: JaxprEqn) -> list[Any]:
    """The programs that an operation runs, if their inputs and outputs are its own in a way that we know."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        bodies = list(params["branches"]) if params.keys() == {"branches"} else []
    elif name == "while":
        is_known = params.keys() == {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"}
        bodies = [params["body_jaxpr"]] if is_known and not params["cond_jaxpr"].out_avals[0].shape else []
    elif name == "scan":
        bodies = [params["jaxpr"]] if params.keys() >= {"jaxpr", "length", "reverse", "unroll"} else []
    else:
        bodies = [params["jaxpr"]] if name in ("jit", "remat2", "shard_map") and "jaxpr" in params else []
    if not bodies:
        return []
    jaxpr = getattr(bodies[0], "jaxpr", bodies[0])
    counts = len(equation.invars) - _skipped(equation), len(equation.outvars)
    return bodies if counts == (len(jaxpr.invars), len(jaxpr.outvars)) else []


def _skipped(equation: JaxprEqn) -> int:
    """How many of the first operands the body does not get."""
    return 1 if equation.primitive.name == "cond" else equation.params.get("cond_nconsts", 0)


def _carry(equation: JaxprEqn) -> tuple[int, int]:
    """Where a loop's carry begins among the inputs of its body, and its length."""
    if equation.primitive.name == "while":
        return equation.params["body_nconsts"], len(equation.outvars)
    if equation.primitive.name != "scan":
        return 0, 0

    # Each version of JAX has other parameters for these counts, but in all a scanned array has one more axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        shapes = zip(
            *([getattr(each.aval, "shape", ()) for each in side] for side in (outer, inner)), strict=True
        )
        return sum(whole == piece for whole, piece in shapes)

    body = equation.params["jaxpr"].jaxpr
    count = unscanned(equation.outvars, body.outvars)
    return unscanned(equation.invars, body.invars) - count, count


def _scan(equation: JaxprEqn, runs: list[Any], operands: Sequence[Any]) -> list[Any]:
    first, count = _carry(equation)

    def step(carry: list[Any], pieces: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = runs[0](*operands[:first], *carry, *pieces)
        return outputs[:count], outputs[count:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(
        step, list(operands[first : first + count]), list(operands[first + count :]), **options
    )
    return [*carry, *stacked]


def _while(equation: JaxprEqn, runs: list[Any], operands: Sequence[Any]) -> list[Any]:
    skipped = _skipped(equation)
    condition = jaxpr_as_fun(equation.params["cond_jaxpr"])
    first = skipped + _carry(equation)[0]
    return lax.while_loop(
        lambda carry: condition(*operands[:skipped], *carry)[0],
        lambda carry: runs[0](*operands[skipped:first], *carry),
        list(operands[first:]),
    )


_REBUILT: dict[str, Callable[[JaxprEqn, list[Any], Sequence[Any]], Sequence[Any]]] = {
    "jit": lambda _, runs, operands: runs[0](*operands),
    "cond": lambda _, runs, operands: lax.switch(operands[0], runs, *operands[1:]),
    "scan": _scan,
    "while": _while,
}
