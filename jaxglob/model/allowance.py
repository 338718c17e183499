"""How much searching a function deserves while the evidence is weak. It is read from the program, with no clock."""

from jaxglob.model.model import Model

# Empirical, in seconds of one core. The estimate is good to a factor of about three.
ALLOWED = 9.0
FOR_ANY_POINT = 25e-6
FOR_A_COLUMN, FOR_A_GRADIENT = 0.4e-9, 5e-9  # Of a Jacobian, and of a scalar, for each unit of `Traits.work`.

UNSEEN_CALLS = 10_000
"""The calls that a function is allowed if its cost does not show, as that of a black box does not."""


def allowance_of(model: Model, size: int) -> int:
    """The number of values with their derivatives that take about `ALLOWED`."""
    if model.traits.calls_users_python:
        return UNSEEN_CALLS // model.price
    return int(ALLOWED / (FOR_ANY_POINT + seconds_of_gradient(model, size)))


def seconds_of_gradient(model: Model, size: int) -> float:
    if model.price == 1 and model.least_squares:
        return FOR_A_COLUMN * (1 + size) * model.traits.work
    return FOR_A_GRADIENT * model.price * model.traits.work


def elements_of_gradient(model: Model, size: int) -> float:
    """About the most array elements that the value and the derivatives at one point hold at once."""
    differences = model.difference_points * size * (model.rows + len(model.equality))
    gauss_newton = model.least_squares * size**2
    return model.elements_of_derivatives + differences + gauss_newton
