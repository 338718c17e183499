"""What a model's program says about its time and its memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.preparing import prepare, traced
from jaxglob.model.allowance import elements_of_gradient
from jaxglob.model.traits import traits_of
from jaxglob.run.evaluation import executable
from tests.guesses import Guesses

BOUNDS = [(0.1, 1)] * 2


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


def call_of(fun, *args, **options):
    return traced(prepare(fun, None, **OF_MINIMIZE | {"bounds": BOUNDS, "args": args} | options))


def elements(fun, *args, **options):
    return elements_of_gradient(call_of(fun, *args, **options).model, 2)


def gaussian_process(x, times):
    kernel = jnp.exp(-x[0] * (times[:, None] - times[None]) ** 2) + x[1] * jnp.eye(len(times))
    return jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(kernel))))


def recurrence(x, steps=1000):
    return jax.lax.scan(lambda y, _: (jnp.sin(x[0] * y), None), jnp.ones(100), length=steps)[0].sum()


@pytest.mark.parametrize("fun", [lambda x: gaussian_process(x, jnp.arange(300.0)), recurrence])
def test_the_estimate_of_memory_is_near_what_xla_plans(fun):
    call, points = call_of(fun), np.ones((16, 2))
    batch = jax.jit(jax.vmap(call.model.first_try.values_and_derivatives, (None, 0)))
    planned = batch.lower(call.inputs, points).compile().memory_analysis().temp_size_in_bytes
    assert 0.5 < elements(fun) / (planned / len(points) / points.itemsize) < 4


def test_only_a_reverse_pass_stores_the_steps_of_a_scan():
    assert elements(recurrence, jac="reverse") > 100 * 1000
    assert elements(recurrence, jac="forward") < 100 * 50 and elements(recurrence, jac="2-point") < 100 * 50


def test_what_the_points_share_does_not_count():
    def fun(x, data):
        return jnp.sum(jnp.sin(jnp.exp(data) @ (x[0] * data[0] + x[1])))

    assert 1000 < elements(fun, np.ones((1000, 1000))) < 10 * 1000


@pytest.mark.crossing
def test_a_compiled_search_bounds_the_arrays_of_a_large_model(accelerator):
    def solve(times):
        return jaxglob.minimize(
            gaussian_process, bounds=BOUNDS, args=(times,), method=Guesses(), max_evals=99
        )

    def widest(count):
        text = jax.jit(solve).lower(np.ones(count)).as_text()
        return max(map(int, re.findall(rf"tensor<(\d+)x{count}x{count}x", text)))

    assert widest(20_000) == 1 < widest(50)


def test_a_plain_call_bounds_the_rows_and_threads_of_a_large_model(monkeypatch):
    def program(count, on_accelerator):
        call = call_of(lambda x: gaussian_process(x, jnp.arange(float(count))))
        setup = call.setup._replace(plan=call.setup.plan._replace(lanes=64, on_accelerator=on_accelerator))
        return executable.Program(call.model, call.inputs, setup, np.dtype(float), True)

    monkeypatch.setattr("jaxglob.run.cores.count", lambda: 64)
    assert len(program(50, True)._points) == program(50, False)._threads == 64
    assert len(program(5000, True)._points) == program(5000, False)._threads < 8
