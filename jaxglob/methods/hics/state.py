"""What a HiCS search carries from one step to the next."""

from typing import NamedTuple

from jaxglob.backend import Array
from jaxglob.engine.ranking import Point
from jaxglob.methods.hics.simplex import Simplex

START, MOVE, SAMPLE = range(3)
"""The stages. After the start, sampling a simplex and moving alternate."""


class Survey(NamedTuple):
    """What the acceleration keeps of a simplex: a few numbers a vertex."""

    heights: Array
    """The values, or the violations while the centre is infeasible."""
    spans: Array
    """The squared lengths of the steps as they were evaluated, in radii."""
    mirrored: Array
    """Whether the vertices are now being taken with the opposite sign."""
    first_rises: Array
    """The rises before that."""


class State(NamedTuple):
    stage: Array
    key: Array
    radius: Array
    stretch: Array
    """The length in each variable of a step of radius 1."""
    centre: Point
    """The paper's x_k."""
    best: Point
    """The best of the centre and all that has been tried around it."""
    escaped: Array
    """Whether a point on or beyond the sphere has beaten the centre."""
    simplex: Simplex
    sampled: Array
    """How many of its vertices have been evaluated."""
    survey: Survey
    simplices: Array
    """How many were drawn since the last escape or change of radius: the paper's m + 1. It is 0 at the start."""
    moves: Array
