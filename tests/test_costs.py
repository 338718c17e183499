"""What a model's program says about its time and its memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxglob.model.traits import traits_of


def work(function, *shapes):
    return traits_of(jax.make_jaxpr(function)(*map(np.ones, shapes)).jaxpr).work


def test_a_convolution_costs_its_length_times_that_of_its_kernel():
    assert work(lambda a, b: jnp.convolve(a, b, "same"), 2000, 200) == pytest.approx(2000 * 200, rel=0.1)


def test_a_batch_of_products_costs_in_proportion_to_its_length():
    few, many = (work(jnp.matmul, (count, 2, 2), (count, 2, 2)) for count in (1000, 100_000))
    assert many == pytest.approx(100 * few, rel=0.1) and few < work(jnp.sin, (1000, 2, 2))


def test_the_steps_that_find_a_root_count():
    def iterate(function, y):
        return jax.lax.fori_loop(0, 100, lambda _, y: y - function(y), y)

    def root(m):
        return jax.lax.custom_root(lambda y: y - jnp.sin(y) / 2 - m, m, iterate, lambda g, y: y / g(y**0))

    assert work(root, 1000) > 100 * work(jnp.sin, 1000)


@pytest.mark.parametrize("function", [jnp.fft.fft, jnp.sort])
def test_transforms_and_sorts_grow_faster_than_their_input(function):
    assert 1.2 < work(function, 2**20) / work(function, 2**10) / 2**10 < 2


@pytest.mark.parametrize(
    "function", [jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.qr, jnp.linalg.eigh, jnp.linalg.svd]
)
def test_large_factorisations_are_cubic(function):
    assert 7 < work(function, (8000, 8000)) / work(function, (4000, 4000)) <= 8


def test_an_empty_array_costs_next_to_nothing():
    assert work(lambda a: jnp.sort(a @ a.T), (0, 3)) < 100
