"""Stages of a plain call as one program, which pauses between two steps when it is told to."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxglob.engine.driver import Run
from jaxglob.engine.settings import Settings
from jaxglob.model.model import Inputs, Model
from jaxglob.model.programs import on_current_mesh
from jaxglob.run.course import STRETCH_SECONDS
from jaxglob.run.devices import jit_in_mesh, uploaded
from jaxglob.run.evaluation.chunks import Setup
from jaxglob.run.structures import of_arrays
from jaxglob.run.traced import advance

TO_COPY_A_BYTE, PAUSE_SHARE = 5e-10, 0.02
"""A pause copies the state. Where that is slow, slices grow until pauses take this share of the time."""


class CompiledStages:
    def __init__(
        self, model: Model, inputs: Inputs, setup: Setup, settings: Settings, stages: Sequence[int], run: Run
    ) -> None:
        """Of `run` only the shapes count."""
        # What a module carries is no part of these stages.
        setup = setup._replace(plan=of_arrays(setup.plan)[0])
        key, programs = ("stages", setup, stages), model.programs
        if key not in programs:
            programs[key] = jit_in_mesh(functools.partial(jaxglob_search, model, setup, stages))
        self._program = functools.partial(programs[key], *uploaded((settings, inputs), inputs, setup.mesh))
        self.has_repaired = False
        changed, _ = self._program(run, np.int32(0))
        copied = sum(leaf.nbytes for leaf in jax.tree.leaves(changed))
        self.seconds = max(STRETCH_SECONDS, copied * TO_COPY_A_BYTE / PAUSE_SHARE)
        """That a slice should take."""

    def steps(self, run: Run, pause: int) -> Iterator[Run]:
        """The run once `nfev` has reached `pause`, or another stage is due. After Ctrl-C it still comes."""
        leaves, structure = jax.tree.flatten(run)
        changed, has_repaired = self._program(run, np.int32(pause))

        def reached() -> Run:
            self.has_repaired |= bool(has_repaired)
            new = [_on_host(changed[i]) if i in changed else old for i, old in enumerate(leaves)]
            return jax.tree.unflatten(structure, new)

        try:
            after = reached()
        except KeyboardInterrupt:
            yield reached()
            raise
        yield after


def jaxglob_search(
    model: Model,
    setup: Setup,
    stages: Sequence[int],
    settings: Settings,
    inputs: Inputs,
    run: Run,
    pause: Any,
) -> tuple[dict[int, Any], Any]:
    """The leaves that these stages change, by their numbers. The others, which may be large, are not copied."""
    settings, run, pause = on_current_mesh((settings, run, pause))
    after, slopes = advance(model, setup, settings, inputs, run, stages, pause)
    pairs = enumerate(zip(jax.tree.leaves(after), jax.tree.leaves(run), strict=True))
    return {i: new for i, (new, old) in pairs if new is not old}, slopes is not None and slopes.has_repaired


def _on_host(leaf: jax.Array) -> Any:
    return leaf if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) else np.asarray(leaf)[()]
