"""HiCS: its geometry against the paper's definitions, and its search against the paper's rules."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import HiCS, Status, suites
from jaxglob.engine.rows import CHUNK_COORDINATES
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.suites import functions


def algorithm_2(size):
    x = np.zeros((size, size + 1))
    for i in range(size):
        x[i, i] = np.sqrt(1 - x[:i, i] @ x[:i, i])
        x[i, i + 1 :] = -(1 / size + x[:i, i] @ x[:i, i + 1 :]) / x[i, i]
    return x


def equation_3_1(angles):
    size = len(angles)
    product = np.eye(size)
    factors = [*(([i - 1, i + 1], angles[i]) for i in range(1, size - 1)), ([0, 1], angles[0])]
    for plane, angle in [*factors, ([size - 2, size - 1], angles[-1])] if size > 1 else []:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        product[:, plane] = product[:, plane] @ turn
    return product


@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["numpy", "jit"])
@pytest.mark.parametrize(
    ("size", "dtype"), [(1, np.float64), (2, np.float64), (3, np.float64), (4, np.float64), (601, np.float32)]
)
def test_vertices_are_the_dense_product(size, dtype, transform):
    @transform
    def geometry(angles, weights, rows):
        with jax.numpy_rank_promotion("allow"):
            simplex = Simplex.rotated(angles)
            return simplex.vertices(rows), simplex.combine(weights)

    rng, tolerance = np.random.default_rng(size), 300 * np.finfo(dtype).eps
    uniform = rng.uniform(0, 2 * np.pi, (3, size))
    # No rotation, tails that never decay, and tails that are cut off here and there.
    extremes = [np.zeros(size), np.full(size, np.pi / 2), rng.integers(8, size=size) * np.pi / 4]
    for angles in np.vstack([uniform, *extremes]).astype(dtype):
        weights, rows = rng.uniform(-1, 1, size + 1).astype(dtype), rng.permutation(size + 1).astype(np.int32)
        expected = (equation_3_1(angles.astype(float)) @ algorithm_2(size)).T
        vertices, combined = geometry(angles, weights, rows)
        assert vertices.dtype == combined.dtype == dtype
        np.testing.assert_allclose(vertices, expected[rows], atol=tolerance, rtol=0)
        np.testing.assert_allclose(combined, weights @ expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("size", [4096, 4099])
def test_a_long_simplex_is_regular(size):
    # Some sines are near 1, so that the chain of rotations reaches far.
    angles = np.pi / 2 + np.random.default_rng(0).normal(size=size) * np.where(np.arange(size) < 9, 1, 1e-3)
    vertices = Simplex.rotated(angles).vertices(np.arange(size - 3, size + 1))
    np.testing.assert_allclose(vertices @ vertices.T, np.eye(4) * (1 + 1 / size) - 1 / size, atol=1e-9)


CENTRE, START = np.array([0.3, -1.1, 0.7]), np.array([2.0, 1.0, -1.5])


def cone(x, slope):
    """It has a kink in every variable, and its derivative raises."""
    return slope * opaque(jnp.abs(x - CENTRE).sum())


opaque = jax.custom_jvp(lambda value: value)
opaque.defjvp(lambda *_: pytest.fail("HiCS took a derivative."))


def climb(radius=0.5, shrink=0.5, min_radius=1e-8, slope=1.0, **options):
    method = HiCS(radius=radius, shrink=shrink, min_radius=min_radius, max_rotations=20, accelerate=False)
    return jax.device_get(jaxglob.minimize(cone, START, args=(slope,), method=method, **options))


def test_shrinking_closes_in_on_a_kink():
    result = climb()
    assert result.status == Status.CONVERGED and result.njev == 0
    assert result.info["radius"] == 0.5**27 and result.fun < 1e-6


def test_each_radius_costs_one_simplex_and_its_rotations_where_nothing_is_better():
    result = climb(min_radius=0.125, slope=0.0)
    assert (result.nit, result.nfev, result.info["radius"]) == (0, 1 + 3 * 21 * 4, 0.125)


def test_expanding_ends():
    result = climb(shrink=2.0)
    assert result.status == Status.CONVERGED and 1e4 < result.info["radius"] < 1e5


def test_fixed_radius_follows_algorithm_3():
    calls = []

    def distance(x):
        calls.append(x)
        return np.linalg.norm(x - CENTRE)

    method = HiCS(radius=0.4, shrink=None, accelerate=False)
    result = jaxglob.minimize(jaxglob.blackbox(distance), START, method=method)
    centre, moves, failures = calls[0], 0, 0
    for points in np.reshape(calls[1:], (-1, 4, 3)):
        vertices = (points - centre) / 0.4
        np.testing.assert_allclose(vertices @ vertices.T, (4 * np.eye(4) - 1) / 3, atol=1e-12)
        assert np.allclose(vertices, algorithm_2(3).T) == (failures == 0)
        best = min([centre, *points], key=lambda x: np.linalg.norm(x - CENTRE))
        moves, failures = (moves, failures + 1) if best is centre else (moves + 1, 0)
        centre = best
    assert (result.nit, failures, result.info["radius"]) == (moves, 33, 0.4)
    assert np.array_equal(result.x, centre) and result.fun < 0.4


def ackley(problem, key, reach=np.inf):
    bounds = jaxglob.Bounds(np.full(100, -reach), reach)
    return problem.minimize(method="hics", bounds=bounds, target=1e-4, max_evals=12_000, key=key)


@pytest.mark.parametrize("reach", [np.inf, 10.0])
def test_defaults_solve_shifted_ackley(reach):
    """Within bounds most vertices of the first spheres are clipped, which must not mislead the gradient."""
    problem = suites.get("ackley-100")
    assert all(ackley(problem.shifted(key), key, reach).success for key in range(3))


def valley(x, units):
    return jnp.sum((x / units - 0.3) ** 2)


@pytest.mark.crossing
def test_default_sphere_has_the_shape_of_the_start_region():
    even, uneven = (
        jaxglob.minimize(valley, start_region=jaxglob.Bounds(-units, units), args=(units,), method="hics")
        for units in (np.ones(2), np.array([1e-5, 1e5]))
    )
    assert even.fun < 1e-15 and uneven.fun < 1e-15 and uneven.nfev < 2 * even.nfev


def bowl_or_arwhead(x, is_bowl):
    return jnp.where(is_bowl, valley(x, 1.0), functions.arwhead(x))


def solve_in_chunks(is_bowl, **options):
    assert 1 < 514**2 / CHUNK_COORDINATES[False] < 2  # so the 515 vertices come as two chunks that overlap
    return jaxglob.minimize(
        bowl_or_arwhead, np.ones(514), args=(np.array(is_bowl),), method="hics", **options
    )


def test_chunks_make_up_a_whole_simplex():
    """On a round bowl, each vertex once and no less makes the probes point exactly at the minimiser."""
    surveyed, probed = (solve_in_chunks(True, max_evals=1 + 515 + probes) for probes in (0, 16))
    assert probed.nit == 1 and np.ptp(probed.x) < 1e-10 and probed.fun < surveyed.fun / 5


@pytest.mark.crossing
def test_mirror_images_get_through_arwhead():
    """Its last variable is so stiff that its curvature swamps a one-sided gradient."""
    assert solve_in_chunks(False, target=1e-4, max_evals=200_000).success


def test_memory_is_linear():
    size = 20_000
    program = jax.make_jaxpr(lambda x0: jaxglob.minimize(jnp.sum, x0, method="hics"))(np.ones(size))

    def equations(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from equations(inner)

    outputs = [output for equation in equations(program.jaxpr) for output in equation.outvars]
    assert max(output.aval.size for output in outputs) <= 40 * size


@pytest.mark.crossing
def test_chunks_lead_to_the_same_points_when_compiled():
    stepped, compiled = (solve_in_chunks(False, max_evals=3000, loop=loop) for loop in ("python", "compiled"))
    assert stepped.nit == compiled.nit > 1
    np.testing.assert_allclose(stepped.x, compiled.x, atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"radius": 0}, {"radius": np.inf}, {"shrink": 0}, {"min_radius": 0}, {"max_rotations": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        HiCS(**options)
