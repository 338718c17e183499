import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from benchmarks.structures import problems
from jaxglob import Auto, Bounds, minimize
from jaxglob.methods.auto.moves import dynamics, hops, reinsertions, soft_modes, symmetries, vacancies
from jaxglob.methods.auto.proposers import fresh
from jaxglob.model.pieces import table_of
from jaxglob.problem.layout import Layout


def rows_read(fun, like):
    layout = Layout.of(like)
    table = table_of(jax.make_jaxpr(lambda x: fun(layout.unflatten(x)))(np.zeros(layout.size)).jaxpr)
    return None if table is None else table.rows(np.arange(layout.size)).tolist()


def total(tree):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree))


BY_ROWS, BY_COLUMNS = np.arange(12).reshape(4, 3).tolist(), np.arange(12).reshape(3, 4).T.tolist()


@pytest.mark.parametrize(
    ("fun", "like", "expected"),
    [
        (total, np.zeros((4, 3)), BY_ROWS),
        (total, np.zeros((3, 4)), BY_COLUMNS),
        (total, np.zeros((2, 2, 3)), BY_ROWS),
        (total, dict.fromkeys("abc", np.zeros(4)), BY_COLUMNS),
        (lambda x: total(x.reshape(-1, 3)), np.zeros(12), BY_ROWS),
        (jax.jit(lambda x: total(x[:12].reshape(-1, 3)) + x[12]), np.zeros(13), BY_ROWS),
        (jax.checkpoint(lambda x: total(x.reshape(-1, 3))), np.zeros(12), BY_ROWS),
        (lambda x: total(jnp.split(x, 3)), np.zeros(12), BY_COLUMNS),
        (lambda x: total([x[0::3], x[1::3], x[2::3]]), np.zeros(12), BY_ROWS),
        (total, np.zeros(12), None),
        (lambda x: total(x[1:] - x[:-1]), np.zeros(12), None),
    ],
)
def test_rows_come_from_shapes_leaves_and_reshapes(fun, like, expected):
    assert rows_read(fun, like) == expected


def solve(problem, **options):
    box = {"bounds" if problem.is_bounded else "start_region": Bounds(problem.lower, problem.upper)}
    return minimize(problem.fun, target=problem.target, **box, **options)


def only(move):
    class Only(Auto):
        def proposers(self, task, width):
            kinds = super().proposers(task, width)
            return [kind for kind in kinds if kind in (move, fresh.Fresh) or not kind.claim(task).share]

    return Only()


@pytest.mark.parametrize(
    ("move", "problem", "budget"),
    [
        (reinsertions.Reinsertions, problems.means(25, 2, 0.1), 4000),
        (vacancies.Vacancies, problems.TUNED["55 atoms"](), 20_000),
        (dynamics.Annealings, problems.phases(90, 90), 2500),
    ],
    ids=["reinsertions", "vacancies", "annealings"],
)
def test_a_move_gets_lower_than_hops_do(move, problem, budget):
    def reached(move):
        return sum(
            float(solve(problem, method=only(move), max_evals=budget, key=key).fun) for key in range(2)
        )

    assert reached(move) < reached(hops.Hops)


def test_symmetric_starts_are_symmetric(monkeypatch):
    starts, seen = symmetries.Symmetries.starts, []

    def watched(self, turn):
        move, given = starts(self, turn)
        seen.extend(given.points.x[turn.wanted].reshape(-1, 13, 3))
        return move, given

    monkeypatch.setattr(symmetries.Symmetries, "starts", watched)
    problem = problems.lennard_jones(13, -np.inf)
    solve(problem, method=only(symmetries.Symmetries), max_evals=8000, loop="python")
    assert len(seen) > 3
    for rows in seen:
        # Rows that a turn exchanges have the same distances to the others. At most eight lie on the axis.
        spread = np.linalg.norm(rows[:, None] - rows[None], axis=2).sum(axis=1)
        assert ((abs(spread[:, None] - spread[None]) < 0.02).sum(axis=1) > 1).sum() >= 5


def test_soft_modes_are_soft(monkeypatch):
    stiffness, starts, seen = np.where(np.arange(80) < 5, 1.0, 1e3), soft_modes.SoftModes.starts, []

    def watched(self, turn):
        seen.extend(self.direction[turn.wanted])
        return starts(self, turn)

    monkeypatch.setattr(soft_modes.SoftModes, "starts", watched)
    monkeypatch.setattr(soft_modes, "SOFTENING_STEPS", 1)
    fun, method = lambda x: jnp.sum(stiffness * (x - 0.3) ** 2), only(soft_modes.SoftModes)
    minimize(fun, bounds=[(-1, 1)] * 80, method=method, max_evals=3000, loop="python")
    pushed = [each for each in seen if each[:5].any()]
    assert pushed and all(np.linalg.norm(each[5:]) < 0.1 * np.linalg.norm(each[:5]) for each in pushed)


def test_the_default_solves_38_atoms():
    assert solve(problems.TUNED["38 atoms"](), max_evals=400_000).success


@pytest.mark.crossing
def test_every_move_runs_under_jit():
    problem = problems.lennard_jones(26, -108.315616)
    assert jax.jit(lambda key: solve(problem, max_evals=40_000, key=key).success)(0)


CODE = np.array([3, 0, 5, 1, 4, 2]) / 5


def lock(x):
    """Any order of the right numbers is a minimum, and only the right order is low."""
    in_place = jnp.sum(jnp.exp(-((20 * (x["pins"] - CODE)) ** 2)))
    return 30 * jnp.sum((jnp.sort(x["pins"]) - np.sort(CODE)) ** 2) - in_place + jnp.log(x["gain"] / 7) ** 2


def test_a_move_of_the_users_gets_x_as_fun_does():
    seen = []

    def exchange(key, x):
        jax.debug.callback(seen.append, x["gain"])
        pair = jax.random.choice(key, 6, (2,), replace=False)
        return x | {"pins": x["pins"].at[pair].set(x["pins"][pair[::-1]])}

    bounds = Bounds({"pins": np.zeros(6), "gain": 1e-3}, {"pins": np.ones(6), "gain": 1e3})
    options = {"log_scale": {"pins": False, "gain": True}, "max_evals": 5000, "target": -5.999}
    assert minimize(lock, bounds=bounds, method=Auto(moves=[exchange]), **options).success
    assert np.median(seen) == pytest.approx(7, rel=0.05)


@pytest.mark.parametrize("kind", ["black box", "fit", pytest.param("jit", marks=pytest.mark.crossing)])
def test_moves_serve_every_kind_of_call_and_stay_in_the_bounds(kind):
    def needle(x):
        return 1 + (x[0] - 0.2) ** 2 - jnp.where((x[0] == 1) & (abs(x[1] - 0.123) < 1e-3), 1.5, 0)

    def leap(key, x):
        return jnp.array([5.0, 0.123])

    options = {"bounds": [(0, 1)] * 2, "method": Auto(moves=[leap]), "max_evals": 300}
    result = {
        "black box": lambda: minimize(jaxglob.blackbox(needle), **options),
        "fit": lambda: jaxglob.least_squares(lambda x: needle(x) * jnp.ones(3), **options),
        "jit": jax.jit(lambda: minimize(needle, **options)),
    }[kind]()
    np.testing.assert_allclose(result.x, [1, 0.123])


def test_bad_moves_are_refused():
    with pytest.raises(TypeError, match="list of functions"):
        Auto(moves=lambda key, x: x)
    with pytest.raises(ValueError, match="must return a new x"):
        minimize(total, np.zeros(3), method=Auto(moves=[lambda key, x: x[:2]]))
