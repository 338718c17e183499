"""What holds a minimiser in place: bounds, constraints and kinks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.model.model import Outputs
from jaxglob.problem.space import Space

MOST_DENSE = 100
"""Up to this many variables the Hessian is formed, and up to this many may rest at kinks."""
ROUNDINGS = 32
"""A number is taken to be known to this many units in its last place."""
WIDENING = 8
"""The factor between the widths at which a kink is looked for."""

Pair = tuple[jax.Array, jax.Array]
"""One vector for the variables and one for the constraints."""


class Family(NamedTuple):
    """Problems that differ in their parameters. It holds no traced value."""

    at: Callable[[jax.Array, Any], Outputs]
    bounds: Callable[[Any], Pair]
    equality: Any
    forward: bool
    """Whether `at` has only forward-mode derivatives."""
    batch_size: int | None

    def derivative(self, function: Callable[[Any], jax.Array]) -> Callable[[Any], Any]:
        return jax.jacfwd(function) if self.forward else jax.jacrev(function)

    def gradient(self, x: jax.Array, parameters: Any) -> jax.Array:
        return self.derivative(lambda x: self.at(x, parameters).value)(x)


class Problem(NamedTuple):
    """One member of a family, and the point at which its search ended."""

    family: Family
    parameters: Any
    space: Space
    x: jax.Array
    tolerance: jax.Array
    """Of the constraints."""

    @property
    def length(self) -> jax.Array:
        """A typical length for each variable, and zero for the integers."""
        length = self.space.given(self.x, jnp.bool_(False)).length(self.x)
        return length if self.space.integer is None else jnp.where(self.space.integer, 0, length)

    @property
    def resolution(self) -> jax.Array:
        """The distance that is lost in rounding."""
        return jnp.where(self.length > 0, ROUNDINGS * self.space.eps * (jnp.abs(self.x) + self.length), 0)

    @property
    def near(self) -> float:
        """The share of its length to which a search should have placed a variable."""
        return 1e-5 if self.space.eps < 1e-10 else 1e-4

    @property
    def reach(self) -> jax.Array:
        """How far from a limit that holds it a search may have left x."""
        return self.near * jnp.minimum(jnp.abs(self.x), self.length) + self.near**1.5 * self.length


class Holds(NamedTuple):
    """A mask or a number for each lower bound, upper bound and constraint."""

    lower: jax.Array
    upper: jax.Array
    constraints: jax.Array


class Face(NamedTuple):
    """A point, with all that holds it."""

    x: jax.Array
    held: Holds
    kinks: jax.Array
    """For each variable that rests at a kink, a distance that reaches across it. Zero for the others."""
    scale: jax.Array
    """A typical length for each free variable, and zero for the others."""
    weight: jax.Array
    """For each active constraint the factor that gives its scaled gradient unit length, or else zero."""
    normals: jax.Array
    """Those gradients, as rows."""
    inverse: jax.Array
    """Their pseudo-inverse, in which redundant constraints count once."""
    multipliers: jax.Array
    value: jax.Array
    constraints: jax.Array
    gradient: jax.Array
    jacobian: jax.Array

    @property
    def pair(self) -> Pair:
        return self.x, self.multipliers

    def along(self, vector: jax.Array) -> jax.Array:
        """The part of a scaled vector that leaves no bound or constraint."""
        vector = jnp.where(self.scale > 0, vector, 0)
        return vector - dot(self.inverse, dot(self.normals, vector))

    def spread(self, sizes: jax.Array) -> jax.Array:
        """A bound on `along` for entries of these sizes, to which its rounding is in proportion."""
        return sizes + dot(jnp.abs(self.inverse), dot(jnp.abs(self.normals), sizes))


def face_at(problem: Problem, held: Holds, kinks: jax.Array, x: jax.Array) -> Face:
    """At `x`, once it is put on the bounds that hold it. The multipliers are those of least squares."""
    family, parameters, space = problem.family, problem.parameters, problem.space
    x = jnp.clip(x, jnp.where(held.upper, space.upper, space.lower), space.upper)
    x = jnp.where(held.lower, space.lower, x)
    scale = jnp.where(held.lower | held.upper | (kinks > 0), 0, problem.length)
    outputs = family.at(x, parameters)
    gradient = family.gradient(x, parameters)
    jacobian = _jacobian(problem, x)
    lengths = jnp.linalg.norm(jacobian * scale[None], axis=1)
    weight = jnp.where(held.constraints & (lengths > 0), 1 / jnp.where(lengths > 0, lengths, 1), 0)
    normals = weight[:, None] * jacobian * scale[None]
    # Rows that agree as closely as x is known are one constraint.
    agreement = problem.near / 100 if space.eps < 1e-10 else problem.near
    inverse = jnp.linalg.pinv(normals, rtol=agreement) if weight.size else normals.T
    multipliers = -weight * dot(inverse.T, scaled(scale, gradient))
    found = outputs.value, outputs.constraints, gradient, jacobian
    return Face(x, held, kinks, scale, weight, normals, inverse, multipliers, *found)


def distances(problem: Problem) -> Holds:
    """From the end of the search to each limit, as a share of the reach. Zero if only rounding parts them."""
    family, parameters, space, x, tolerance = problem
    slopes = jnp.abs(_jacobian(problem, x))
    values = family.at(x, parameters).constraints

    def share(gap: jax.Array, rounding: jax.Array, reach: jax.Array) -> jax.Array:
        return jnp.where(gap <= rounding, 0, gap / reach)

    lower, upper = (
        jnp.where(problem.length > 0, share(gap, problem.resolution, problem.reach), jnp.inf)
        for gap in (x - space.lower, space.upper - x)
    )
    others = share(-values, dot(slopes, problem.resolution), tolerance + dot(slopes, problem.reach))
    # Between two close bounds, it is the one that the function falls towards.
    falls = family.gradient(x, parameters) < 0
    is_narrow = (lower <= 1) & (upper <= 1) & ((lower == 0) == (upper == 0))
    return Holds(
        jnp.where(is_narrow & falls, jnp.inf, lower),
        jnp.where(is_narrow & ~falls, jnp.inf, upper),
        jnp.where(family.equality, 0, others),
    )


def pulls_away(problem: Problem, face: Face, margin: jax.Array | float = 0) -> Holds:
    """The limits whose multipliers, in scaled units, have the wrong sign by more than `margin`."""
    force = problem.length * (face.gradient + dot(face.multipliers, face.jacobian))
    # Among redundant limits the multipliers are not unique, so that their signs say nothing.
    is_regular = jnp.sum(face.inverse.T * face.normals) + 0.5 > face.held.constraints.sum(dtype=force.dtype)
    is_telling = (is_regular | ~_is_constrained(face.jacobian, face.held)) & problem.space.continuous
    return Holds(
        face.held.lower & is_telling & (force < -margin),
        face.held.upper & is_telling & (force > margin),
        is_regular & ~problem.family.equality & (face.multipliers < -margin * face.weight),
    )


def find_kinks(problem: Problem, nearby: Holds) -> jax.Array:
    """For each variable, the least width across which its slope turns from falling to rising, if it does so by a jump.

    A jump stays the same when the width grows. Variables in the `nearby` constraints are left out.
    """
    family, parameters, space, x, _ = problem
    rungs = 1 + math.ceil(math.log(space.eps**0.3 / (ROUNDINGS * space.eps), WIDENING))
    widths = (WIDENING ** jnp.arange(rungs, dtype=x.dtype))[:, None] * problem.resolution[None]
    widths = jnp.minimum(widths, jnp.minimum(x - space.lower, space.upper - x)[None] / 2)
    slopes = lax.map(lambda step: family.gradient(x + step, parameters), jnp.concatenate([-widths, widths]))
    before, after = jnp.split(slopes, 2)
    jumps = after - before
    is_kink = (before[:-1] < 0) & (after[:-1] > 0) & (widths[1:] > WIDENING / 2 * widths[:-1])
    # The second test tells a kink from a step in the rounding of the slope.
    is_kink &= (jnp.abs(jumps[1:] - jumps[:-1]) < 1e-2 * jumps[:-1]) & (jumps[:-1] > 1e-3 * jumps[-1:])
    width = jnp.where(is_kink, widths[:-1], jnp.inf).min(axis=0)
    is_found = (width < jnp.inf) & ~_is_constrained(_jacobian(problem, x), nearby)
    return jnp.where(is_found & (jnp.cumsum(is_found) <= MOST_DENSE), width, 0)


def across_kinks(kinks: jax.Array, measure: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """For each variable at a kink, the number `measure(step)` for the step across it. Zero for the others."""
    size = len(kinks)

    def one(i: jax.Array) -> jax.Array:
        return measure(jnp.where(jnp.arange(size, dtype=i.dtype) == i, kinks, 0))

    def each() -> jax.Array:
        (chosen,) = jnp.nonzero(kinks > 0, size=min(size, MOST_DENSE), fill_value=size)
        return jnp.zeros_like(kinks).at[chosen].set(lax.map(jax.checkpoint(one), chosen), mode="drop")

    return lax.cond(_any_in_batch(kinks > 0), each, lambda: jnp.zeros_like(kinks))


@jax.custom_batching.custom_vmap
def _any_in_batch(flags: jax.Array) -> jax.Array:
    """One answer for all members. A choice that differs among them runs both branches, and cannot be transposed."""
    return flags.any()


_any_in_batch.def_vmap(lambda size, is_batched, flags: (_any_in_batch(flags), False))


def rests_at_kinks(problem: Problem, face: Face) -> jax.Array:
    """Whether each kink still holds its variable, and is one of that variable alone."""

    def fails(step: jax.Array) -> jax.Array:
        points = jnp.stack([face.x - step, face.x + step])
        before, after = lax.map(lambda x: problem.family.gradient(x, problem.parameters), points)
        is_own = step > 0
        jumps = jnp.abs(problem.length * (after - before))
        is_alone = ~jnp.any(~is_own & (jumps > 1e-3 * jnp.where(is_own, jumps, 0).max()))
        return (~(is_alone & jnp.all(~is_own | ((before < 0) & (after > 0))))).astype(step.dtype)

    return ~jnp.any(across_kinks(face.kinks, fails) > 0)


def scaled(factors: jax.Array, slopes: jax.Array) -> jax.Array:
    # A slope may be infinite where it is not wanted, as that of a square root on its bound.
    return factors * jnp.where(factors > 0, slopes, 0)


def _jacobian(problem: Problem, x: jax.Array) -> jax.Array:
    family = problem.family
    if len(family.equality) == 0:
        return jnp.zeros((0, len(x)), x.dtype)
    jacobian = family.derivative(lambda x: family.at(x, problem.parameters).constraints)(x)
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _is_constrained(jacobian: jax.Array, held: Holds) -> jax.Array:
    return jnp.any(held.constraints[:, None] & (jacobian != 0), axis=0)


def dot(first: jax.Array, second: jax.Array) -> jax.Array:
    """A product of vectors or matrices, which a GPU must not round to TF32."""
    return jnp.matmul(first, second, precision="highest")
