"""Write the files that later versions must open: `python -m tests.data.checkpoints.make`.

Run it once for each release, on that release's code. It never replaces a file. Release 12373f5 wrote the files
`version-1-*`, and any later release has its commit in the names.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob

FOLDER = Path(__file__).parent
VERSION = 1
BUDGET = 601
CENTRE = np.array([0.7, 1.9, -1.2])
TIMES = np.linspace(0, 4, 20)
SIGNAL = 2 * np.exp(-0.5 * TIMES) * np.sin(7 * TIMES) + 0.1 * np.cos(40 * TIMES**2)


def ripples(x, centre, xp=jnp):
    return xp.sum((x - centre) ** 2 - 2 * xp.cos(3 * (x - centre)))


def simulate(x, centre):
    return ripples(x, centre, np), {"doubled": 2 * x, "solver": "direct"}


def named_ripples(x, centre):
    return ripples(x["pair"], centre[:2]) + ripples(x["last"], centre[2])


def simulate_named(x, centre):
    return ripples(np.append(x["pair"], x["last"]), centre, np)


def wave(x, times, signal, xp=jnp):
    return x[0] * xp.exp(-x[1] * times) * xp.sin(x[2] * times) - signal


def simulate_wave(x, times, signal):
    return wave(x, times, signal, np)


def ball(x):
    return (x**2).sum() - 4


def plane(x):
    return x[0] + x[2] - 0.1


def low_wave(x):
    return x[0] - x[1] - 1


BOX = {"fun": ripples, "x0": [3, -2, 4], "bounds": [(-5, 4), (-3, 6), (-4, 5)], "args": (CENTRE,)}
ON_HOST = {"fun": jaxglob.blackbox(simulate), "has_aux": True}
CONSTRAINED = BOX | {"constraints": [jaxglob.Inequality(ball), jaxglob.Equality(plane)]}
INTEGER = BOX | {"integrality": [False, True, False]}
PYTREE = {
    "fun": named_ripples,
    "x0": {"pair": np.array([3.0, -2.0]), "last": 4.0},
    "bounds": jaxglob.Bounds(-5, 6),
    "args": (CENTRE,),
}
LARGE = {"fun": ripples, "bounds": [(-5, 4)] * 80, "args": (np.linspace(-2, 3, 80),)}
MULTISTART = {"method": "multistart"}
CALLS = {
    "compiled": BOX | MULTISTART,
    "blackbox": BOX | ON_HOST | MULTISTART,
    **{
        method: BOX | {"method": method}
        for method in ("auto", "vns", "hics", "annealing", "genetic", "evolution", "cmaes")
    },
    "auto-blackbox": BOX | ON_HOST,
    "auto-long": BOX | {"max_evals": 6001},
    "constrained": CONSTRAINED,
    "constrained-blackbox": CONSTRAINED | ON_HOST | MULTISTART,
    "constrained-annealing": CONSTRAINED | {"method": "annealing"},
    "integer": INTEGER,
    "integer-blackbox": INTEGER | ON_HOST | MULTISTART,
    "pytree": PYTREE | MULTISTART,
    "pytree-blackbox": PYTREE | {"fun": jaxglob.blackbox(simulate_named)},
    "large": LARGE,
    "large-blackbox": LARGE | ON_HOST | {"method": jaxglob.Multistart(lanes=1)},
}

LOGARITHMIC = BOX | {
    "bounds": [(0.01, 4), (-3, 6), (-4, 5)],
    "log_scale": [True, False, False],
    "starts": [[0.1, 5, -3], [2, 0, 1]],
}
FIT = {"fun": wave, "bounds": [(0, 10), (0, 5), (0, 30)], "args": (TIMES, SIGNAL), "max_evals": 150}
FOUR_LANES = {"method": jaxglob.Auto(lanes=4)}
CALLS |= {
    "f534f1f-auto": BOX,
    "f534f1f-auto-long": BOX | {"max_evals": 6001},
    "f534f1f-auto-blackbox": BOX | ON_HOST,
    "f534f1f-auto-constrained": CONSTRAINED,
    "f534f1f-auto-large": LARGE,
    "f534f1f-auto-logarithmic": LOGARITHMIC,
    "f534f1f-auto-lanes": BOX | FOUR_LANES,
    "f534f1f-de": BOX | {"method": "de"},
    "f534f1f-de-blackbox": BOX | ON_HOST | {"method": "de"},
    "f534f1f-fit": FIT,
    "f534f1f-fit-x0": FIT | {"x0": [1, 1, 20]},
    # This budget ends among the difference points of a Jacobian.
    "f534f1f-fit-blackbox": FIT | {"fun": jaxglob.blackbox(simulate_wave), "max_evals": 396},
    # This one ends among the candidates for a start, whose batches later changed in size.
    "f534f1f-fit-screening-blackbox": FIT | {"fun": jaxglob.blackbox(simulate_wave), "max_evals": 113},
    "f534f1f-fit-robust": FIT | {"loss": "soft_l1", "f_scale": 0.1},
    "f534f1f-fit-constrained": FIT | {"constraints": [jaxglob.Inequality(low_wave)], "max_evals": BUDGET},
    "f534f1f-fit-lanes": FIT | FOUR_LANES | {"max_evals": BUDGET},
}
LONG_FIT = FIT | {"max_evals": 3000}
CALLS |= {
    **{
        f"32f8fb6-{method}": BOX | {"method": method}
        for method in ("multistart", "vns", "hics", "annealing", "genetic", "evolution", "cmaes", "de")
    },
    "32f8fb6-auto-long": BOX | {"max_evals": 6001},
    "32f8fb6-auto-blackbox": BOX | ON_HOST,
    "32f8fb6-auto-constrained": CONSTRAINED,
    "32f8fb6-auto-integer": INTEGER,
    "32f8fb6-auto-large": LARGE,
    "32f8fb6-auto-logarithmic": LOGARITHMIC,
    "32f8fb6-auto-pytree": PYTREE,
    # With x64 off, that release searched in float32.
    "32f8fb6-x32": BOX | MULTISTART,
    "32f8fb6-fit": LONG_FIT,
    "32f8fb6-fit-blackbox": FIT | {"fun": jaxglob.blackbox(simulate_wave), "max_evals": 396},
    "32f8fb6-fit-at-bound": LONG_FIT | {"bounds": [(0, 10), (0.55, 5), (0, 30)]},
}
SEARCHES = {"search": MULTISTART, "f534f1f-search": {}, "32f8fb6-search": {}}
PICKLED = {
    "pytree": "result",
    "f534f1f-auto-long": "f534f1f-result",
    "f534f1f-fit": "f534f1f-fit",
    "32f8fb6-auto-long": "32f8fb6-result",
    "32f8fb6-fit": "32f8fb6-fit",
    "32f8fb6-fit-at-bound": "32f8fb6-fit-at-bound",
}


def path_of(kind, suffix="npz"):
    return FOLDER / f"version-{VERSION}-{kind}.{suffix}"


def is_fit(kind):
    return "fit" in kind.split("-")


def solve(kind, **options):
    search = jaxglob.least_squares if is_fit(kind) else jaxglob.minimize
    with jax.enable_x64("x32" not in kind):
        return search(**{"key": 11, "max_evals": BUDGET} | CALLS[kind] | options)


def open_search(kind, path, max_evals=BUDGET):
    return jaxglob.Search(
        BOX["x0"], bounds=BOX["bounds"], key=11, max_evals=max_evals, checkpoint=path, **SEARCHES[kind]
    )


def uncertainty():
    """At the minimum, where the second derivative of each ripple is 20. The last variable is at its bound."""
    x = {"pair": CENTRE[:2], "last": -1.0}
    return jaxglob.uncertainty(named_ripples, x, args=(CENTRE,), bounds=jaxglob.Bounds(-1, 6))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for kind in CALLS:
        if not path_of(kind).exists():
            result = solve(kind, checkpoint=path_of(kind))
            print(kind, result, sep="\n")
            if kind in PICKLED:
                path_of(PICKLED[kind], "pickle").write_bytes(pickle.dumps(result))
    for kind in SEARCHES:
        if not path_of(kind).exists():
            search = open_search(kind, path_of(kind))
            while points := search.ask():
                search.tell([ripples(x, CENTRE, np) for x in points])
    if not (path := path_of("f534f1f-uncertainty", "pickle")).exists():
        path.write_bytes(pickle.dumps(uncertainty()))
