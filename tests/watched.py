"""What the tests of host features share. They solve the contract's problem, to share its programs too."""

import functools

import jax
import numpy as np

from tests.test_contract import landscape
from tests.test_contract import solve as solve_in_any_loop

solve = functools.partial(solve_in_any_loop, loop="python")


def assert_same(result, expected):
    """Every field, bit for bit."""
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for (path, leaf), model in zip(jax.tree.leaves_with_path(result), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(leaf, model, err_msg=jax.tree_util.keystr(path), strict=True)


def stop_after(nfev, error=StopIteration):
    def callback(result):
        if result.nfev >= nfev:
            raise error

    return callback


class Simulator:
    """The contract's landscape in NumPy. It keeps its calls, and raises `error` at call number `fail_at`."""

    def __init__(self, fail_at=None, error=None):
        self.points, self.values, self._fail_at, self._error = [], [], fail_at, error

    def __call__(self, x, *args):
        self.points.append(x.copy())
        if len(self.points) == self._fail_at:
            raise self._error
        value, aux = landscape(x, *args, np)
        self.values.append(float(value))
        return value, aux
