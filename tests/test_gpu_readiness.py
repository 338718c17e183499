"""What a machine without a GPU can show: the programs lower for CUDA, and the settings for it work."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxglob
from jaxglob.methods import METHODS
from tests.guesses import Guesses

CENTRE = np.float32([1.3, -0.7, 2.1])


def ripples(x, centre):
    return jnp.sum((x - centre) ** 2 + 1 - jnp.cos(4 * (x - centre)))


def solve(method, centre, **options):
    bounds = jaxglob.Bounds(np.full(centre.shape, -3, np.float32), 4)
    return jaxglob.minimize(ripples, bounds=bounds, args=(centre,), method=method, **options)


def faults(function, *arguments):
    """The host callbacks in the CUDA program, and its products that a GPU may round to TF32."""
    try:
        module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    except (NotImplementedError, ValueError) as error:  # which is how an export meets a Python callback
        return [str(error)]
    callbacks = re.findall(r"custom_call @\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", module)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32>", module)
    return callbacks + [product for product in products if not re.search("HIGHEST.*HIGHEST", product)]


def test_the_check_sees_callbacks_and_rounded_products():
    matrix = np.eye(3, dtype=np.float32)
    assert faults(lambda a: a @ a, matrix) and faults(lambda a: jax.debug.print("{}", a), matrix)
    assert not faults(lambda a: jnp.matmul(a, a, precision="highest"), matrix)


@pytest.mark.crossing
@pytest.mark.parametrize("method", METHODS)
def test_small_problems_lower_for_cuda(accelerator, method):
    assert faults(lambda centre: solve(method, centre), CENTRE) == []


@pytest.mark.crossing
@pytest.mark.parametrize("method", ["auto", "hics", "vns"])
def test_large_constrained_problems_lower_for_cuda(accelerator, method):
    """These methods have other forms for many variables."""
    plane = scipy.optimize.LinearConstraint(np.ones((1, 400)), -1, 1)
    assert faults(lambda centre: solve(method, centre, constraints=plane), np.ones(400, np.float32)) == []


@pytest.mark.crossing
@pytest.mark.parametrize("size", [3, 400])
def test_derivatives_lower_for_cuda(accelerator, size):
    def first(centre):
        return solve(Guesses(), centre, constraints=jaxglob.Equality(jnp.sum)).x[0]

    assert faults(jax.grad(first), np.ones(size, np.float32)) == []


@pytest.mark.crossing
def test_the_default_method_solves_in_float32_under_a_transfer_guard(accelerator):
    centre = jax.device_put(CENTRE)
    with jax.transfer_guard("disallow"):
        results = [solve("auto", centre, key=key, max_evals=100_000, target=1e-4) for key in range(3)]
    assert sum(bool(result.success) for result in results) >= 2
    assert all(result.fun.dtype == np.float32 for result in results)


def test_an_accelerator_gets_wider_batches(accelerator):
    # A multistart begins one search a lane.
    assert solve("multistart", jax.device_put(CENTRE), max_evals=1, loop="python").nit >= 64


def test_inputs_on_a_device_may_be_read_under_a_transfer_guard():
    # A CPU never enforces this guard, so the test looks at its setting while the bounds are read.
    def pairs():
        seen.append(jax.transfer_guard_device_to_host.value)
        yield (1, 0)

    seen = []
    with jax.transfer_guard("disallow"), pytest.raises(ValueError, match="Swap"):
        jaxglob.minimize(jnp.sum, bounds=pairs())
    assert seen == ["allow"]


def test_a_transfer_guard_passes_python_settings_and_catches_numpy_data():
    limit = jaxglob.Inequality(lambda x, most: x.sum() - most, args=(30.0,))

    def constrained(centre, key=1):
        options = {"bounds": [(-3, 4), (None, 4), (0, 9)], "method": Guesses(), "max_evals": 50, "key": key}
        return jaxglob.minimize(ripples, args=(centre,), constraints=limit, **options)

    centre, key = jax.device_put(CENTRE.astype(float)), jax.random.key(1)
    with jax.transfer_guard("disallow"):
        plain, compiled = constrained(centre), jax.jit(constrained)(centre, key)
        with pytest.raises(jax.errors.JaxRuntimeError, match="host-to-device"):
            constrained(CENTRE.astype(float))
    np.testing.assert_allclose(plain.x, compiled.x)
    assert plain.nfev == 50
