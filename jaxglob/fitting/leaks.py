"""Keeping tracers out of the user's objects.

A model written for SciPy may remember its last call, or set its parameters on `self`. Nobody asked for it to be
traced, so a trace must not spoil it.
"""

import collections
import contextlib
import functools
import gc
import itertools
import os
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

# A reference can lead anywhere, as from a logger to all other loggers, so the walk is bounded.
MOST_OBJECTS, LONGEST_WALKED = 2000, 64

_CACHE = type(functools.cache(len))
_CLOSED = (type(None), int, float, complex, str, bytes, np.ndarray, np.generic, types.ModuleType, jax.Array)
_ABSENT = object()

Place = tuple[Any, tuple[str, ...] | None]
"""An object, with the names of its attributes that matter, or with None for its items."""


class NoTracerLeft:
    """A context that undoes the changes to what `roots` can reach, if one of the changes stored a tracer."""

    def __init__(self, *roots: Any) -> None:
        self._roots = roots

    def __enter__(self) -> None:
        objects = list(_reachable(self._roots))
        self._caches = [each for each in objects if type(each) is _CACHE]
        self._saved = [(place, _read(place)) for each in objects for place in _places(each)]

    def __exit__(self, *_: Any) -> None:
        changes = [(place, old, _added(old, _read(place))) for place, old in self._saved]
        if _holds_tracer(value for *_, added in changes for value in added):
            for place, old, _added_values in changes:
                _restore(place, old)
        for cache in self._caches:
            if _holds_tracer(gc.get_referents(cache)):
                cache.cache_clear()


def _holds_tracer(values: Iterable[Any]) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in _reachable(values))


def _reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """Breadth first."""
    waiting = collections.deque(roots)
    seen: dict[int, Any] = {}
    while waiting and len(seen) < MOST_OBJECTS:
        value = waiting.popleft()
        if isinstance(value, jax.core.Tracer):
            yield value
        elif id(value) not in seen and not issubclass(type(value), _CLOSED):
            seen[id(value)] = value
            yield value
            waiting.extend(_parts(value))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        yield from value[:LONGEST_WALKED]
    elif isinstance(value, types.FunctionType):
        yield from (*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property):
        yield from (value.fget, value.fset)
    elif isinstance(value, functools.cached_property | staticmethod | classmethod):
        yield getattr(value, "func", None) or getattr(value, "__func__", None)
    yield from (kind for kind in type(value).__mro__[:-1] if _is_users(kind.__module__))
    for place in _places(value):
        entries = _read(place)
        # The end of a long collection is where it grows.
        yield from itertools.islice(
            reversed(entries.values() if isinstance(entries, dict) else entries), LONGEST_WALKED
        )


def _places(value: Any) -> Iterator[Place]:
    """Where `value`, or its code, can store something."""
    if isinstance(value, dict | list | collections.deque):
        yield value, None
    elif isinstance(value, types.CellType):
        yield value, ("cell_contents",)
    elif isinstance(value, type):
        if _is_users(value.__module__):
            yield value, tuple(vars(value))
        return
    elif isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__")):
        names = tuple(dict.fromkeys(name for part in _nested_code(value.__code__) for name in part.co_names))
        yield value.__globals__, names
        for module in map(value.__globals__.get, names):
            if isinstance(module, types.ModuleType) and _is_users(module.__name__):
                yield vars(module), names
    if type(value).__dictoffset__ and isinstance(attributes := getattr(value, "__dict__", None), dict):
        yield attributes, None
    slots = [
        name
        for kind in type(value).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    if slots:
        yield value, tuple(slots)


def _is_users(module: str | None) -> bool:
    """Whether it is a script, a notebook or a file of the user's, and not an installed library."""
    if module is None or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if file is None or module.partition(".")[0] == "jaxglob":
        return False
    return not (file.startswith(sysconfig.get_path("stdlib")) or "-packages" + os.sep in file)


def _nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_code(constant)


def _read(place: Place) -> dict[Any, Any] | list[Any]:
    holder, names = place
    if names is None:
        return dict.copy(holder) if isinstance(holder, dict) else list(holder)
    if isinstance(holder, dict | type):
        entries = holder if isinstance(holder, dict) else vars(holder)
        return {name: entries[name] for name in names if name in entries}
    found = {}
    for name in names:
        with contextlib.suppress(AttributeError, ValueError):  # An empty slot or cell.
            found[name] = object.__getattribute__(holder, name)
    return found


def _added(old: Any, new: Any) -> list[Any]:
    if isinstance(new, dict):
        return [value for key, value in new.items() if old.get(key, _ABSENT) is not value]
    return [value for before, value in itertools.zip_longest(old, new) if before is not value]


def _restore(place: Place, old: Any) -> None:
    holder, new = place[0], _read(place)
    if isinstance(new, list):
        if len(new) != len(old) or _added(old, new):
            holder.clear()
            holder.extend(old)
        return
    writer: Any = type if isinstance(holder, type) else object
    for key in new.keys() - old.keys():
        if isinstance(holder, dict):
            del holder[key]
        else:
            writer.__delattr__(holder, key)
    for key, value in old.items():
        if new.get(key, _ABSENT) is value:
            continue
        if isinstance(holder, dict):
            holder[key] = value
        else:
            writer.__setattr__(holder, key, value)
