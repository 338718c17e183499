"""The solves of test_devices.py, which need a process of their own to get more devices. Prints JSON.

python -m tests.device_worker            three devices in one process
python -m tests.device_worker RANK PORT  one of two processes, with one device each
"""

import collections
import functools
import json
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxglob
from jaxglob.model.model import Model
from tests import conftest  # noqa: F401  (float64 and strict promotion)
from tests.guesses import Guesses

CENTRE = np.array([1.3, -0.7, 0.4])
CENTRES = np.linspace(-CENTRE, CENTRE, 6)


def ripples(x, centre):
    return jnp.sum((x - centre) ** 2 - jnp.cos(4 * x)), {"twice": 2 * x, "positive": x[0] > 0}


def solve(devices=None, fun=ripples, centre=CENTRE, **options):
    """Five lanes, which neither two nor three devices divide."""
    options = {"method": jaxglob.Multistart(lanes=5), "max_evals": 503, **options}
    bounds = [(-3, 4)] * 3
    return jaxglob.minimize(fun, bounds=bounds, args=(centre,), has_aux=True, devices=devices, **options)


def summary(result):
    fields = {"x": result.x, "fun": result.fun, "nfev": result.nfev, "twice": result.aux["twice"]}
    return {name: np.asarray(value).tolist() for name, value in fields.items()}


def points_by_device(devices):
    """The points that each device evaluates in one step of 5 guesses with 3 differences each."""
    seen = collections.defaultdict(list)

    def watched(model, inputs, x, values=Model.values):
        if axes := jax.sharding.get_abstract_mesh().manual_axes:
            jax.debug.callback(
                lambda device, x: seen[int(device)].append(x.tolist()), jax.lax.axis_index(axes), x
            )
        return values(model, inputs, x)

    with mock.patch.object(Model, "values", watched):
        result = solve(devices, method=Guesses(), jac="2-point", max_evals=20, batch_size=4)
    jax.block_until_ready(result)
    jax.effects_barrier()
    return {"points": list(seen.values()), "result": summary(result)}


def one_solve_each(devices):
    """A batch of solves, dealt among the devices by shard_map."""
    batch = jax.vmap(lambda centre: solve(centre=centre, method=Guesses()).fun)
    spec = PartitionSpec("solves")
    mesh = jax.sharding.Mesh(devices, "solves")
    program = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))
    return np.asarray(program(CENTRES)).tolist()


def in_one_process():
    jax.config.update("jax_num_cpu_devices", 3)
    devices = jax.devices()
    report = {"partition": points_by_device(devices), "one each": one_solve_each(devices)}

    mesh = jax.make_mesh((3, 1), ("data", "model"), (AxisType.Explicit, AxisType.Auto))
    committed = jax.device_put(CENTRE, devices[1])
    with jax.transfer_guard("disallow"):
        plain = solve(mesh, centre=committed)
    report["plain call"] = summary(plain)

    sharded = jax.device_put(CENTRE, NamedSharding(mesh, PartitionSpec("data")))

    # Tracing alone shows whether the state of the default method can meet the sharded data.
    jax.eval_shape(lambda centre: solve(centre=centre, method="auto"), sharded)
    report["sharded, no devices"] = summary(solve(centre=sharded, method=Guesses()))
    report["sharded, compiled"] = summary(solve(centre=sharded, method=Guesses(), loop="compiled"))
    report["elsewhere"] = [
        [device.id for device in solve(centre=committed, method=Guesses(), loop=loop).x.devices()]
        for loop in ("python", "compiled")
    ]

    def value(centre):
        result = solve(mesh, centre=centre, method=Guesses(), x0=np.asarray(plain.x))
        return result.fun, result

    with jax.set_mesh(mesh):
        slope, result = jax.jit(jax.grad(value, has_aux=True))(sharded)
    report["in slices"] = summary(solve(devices, method=Guesses(), max_time=1e6))
    return report | {"sharded args": summary(result), "slope": np.asarray(slope).tolist()}


def with_a_table(x, centres):
    return ripples(x, centres.mean(axis=0))


def in_two_processes(rank, port):
    # JAX has no public way to say where its CPU collectives listen.
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    rows = NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    table = jax.make_array_from_process_local_data(rows, CENTRE[None])
    report = {
        "devices": [jax.local_device_count(), jax.device_count()],
        "result": summary(solve(jax.devices(), method=Guesses())),
        "sharded": summary(solve(fun=with_a_table, centre=table, method=Guesses())),
    }
    jax.distributed.shutdown()
    return report


if __name__ == "__main__":
    print(json.dumps(in_two_processes(*sys.argv[1:]) if sys.argv[1:] else in_one_process()))
