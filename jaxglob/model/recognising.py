"""Finding the model of the user's functions as they are now.

They are traced at every call, and a program that was seen before keeps its model and all that was compiled for it.
A new program, or one with new constants, is traced a second time, to see that these were not drawn at random.
"""

import collections
import contextlib
import threading
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from jaxglob.model.conversions import with_own_literals
from jaxglob.model.draws import checksum, refuse_draws
from jaxglob.model.fingerprint import Contents, fingerprint, fingerprint_with_constants
from jaxglob.model.model import Inputs, Model, inputs_of
from jaxglob.model.programs import Functions, Trace, trace, tracing_context
from jaxglob.problem.objective import Objective

# A model with its compiled search holds tens of MiB. These many outlive their functions, for the sake of new
# lambdas with the same code, and these many are kept for functions that are still alive.
MOST_RECENT, MOST_OWNED = 8, 256


class _Models:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.cache_clear()

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        self._by_program: weakref.WeakValueDictionary[Any, Model] = weakref.WeakValueDictionary()
        self._recent: collections.deque[Model] = collections.deque(maxlen=MOST_RECENT)
        self._owned: dict[Any, tuple[Any, ...]] = {}

    def find(self, functions: Functions, traced: Trace | None = None) -> tuple[Model, Inputs]:
        """`traced` is their trace, if the caller has just made it."""
        traced = traced or trace(functions)
        inputs = inputs_of(traced)
        with tracing_context(functions, inputs):
            model = self._model(traced, functions.objective)
        searcher = model.original or model
        if (constants := checksum(traced)) != searcher.steady_constants:
            refuse_draws(traced, lambda: trace(functions))
            searcher.steady_constants = constants
        self._keep(model, functions, traced)
        return model, inputs

    def _model(self, traced: Trace, objective: Objective) -> Model:
        program = fingerprint(*(part.closed.jaxpr for part in traced.parts))
        key = (
            program.structure,
            Contents(program.arrays).key,
            *(jax.tree.structure(part.shapes) for part in traced.parts),
            traced.equality,
            _options(objective),
        )
        if (model := self._intact((key, program.rules))) is None:
            model = Model(with_own_literals(traced), objective)
            model.contents.append(Contents([array for array in program.arrays if np.ndim(array)]))
            if program.rules:
                self._share(key, model)
            with self._lock:
                self._by_program[key, program.rules] = model
        return model

    def _share(self, key: Any, model: Model) -> None:
        """Rules of differentiation are new objects in most traces, so compare the derivatives that they give."""
        key = key, model.mode, model.price
        if model.derivatives is not None:
            program = fingerprint_with_constants(model.derivatives)
            model.contents.append(Contents(program.arrays))
            key += program.structure, model.contents[-1].key
        with self._lock:
            if (original := self._intact(key)) is None:
                self._by_program[key] = model
            else:
                model.original = original
                model.contents += original.contents

    def _intact(self, key: Any) -> Model | None:
        """JAX may not have copied the arrays in a program, and the user may have written to them since."""
        model = self._by_program.get(key)
        is_intact = model is not None and all(contents.are_unchanged() for contents in model.contents)
        return model if is_intact else None

    def _keep(self, model: Model, functions: Functions, traced: Trace) -> None:
        """Among the recent ones, and for as long as the functions live, in place of their last for these shapes."""
        callables = [functions.objective.fun.value, *(form.fun.value for form in functions.forms)]
        owners = [getattr(function, "__self__", function) for function in callables]
        call = *map(id, owners), *traced.objective.closed.in_avals, _options(functions.objective)
        owned = self._owned
        # An owner that cannot be weakly referenced leaves the model to the recent ones.
        with self._lock, contextlib.suppress(TypeError):
            if (model.original or model) not in self._recent:
                self._recent.append(model.original or model)
            watchers = [weakref.ref(owner, lambda _: owned.pop(call, None)) for owner in owners]
            owned.pop(call, None)
            owned[call] = model, watchers
            if len(owned) > MOST_OWNED:
                owned.pop(next(iter(list(owned))), None)


def _options(objective: Objective) -> tuple[Any, ...]:
    """The arguments, and the settings of JAX, that change what a trace compiles to."""
    config: Any = jax.config
    return (
        objective.is_differentiated,
        objective.vector is None,
        objective.jac if isinstance(objective.jac, str) else None,
        config.jax_enable_x64,
        config.jax_default_matmul_precision,
        config.jax_threefry_partitionable,
        jax.sharding.get_abstract_mesh(),
    )


_models = _Models()
register_backend_cache(_models, "jaxglob's models")
find_model = _models.find
