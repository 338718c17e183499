"""The code and the data that Python functions can reach, as digests under names such as `args[0].data`.

A black box is too costly to call only to learn whether it has changed. These digests say when it may have.
"""

import collections
import contextlib
import functools
import hashlib
import os
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

Contents = dict[str, str]

UNREADABLE = "?"
"""In place of the digest of an object such as an open file, a connection or a handle into a library."""
SETTING = "~"
"""Begins the digest of a whole number, a flag or a text, which more often steers a program than enters a value."""

# A reference can lead anywhere, as from a logger to all other loggers, so the walk is bounded.
MOST_OBJECTS, LONGEST_WALKED, MOST_ELEMENTS = 2000, 64, 2**24

_PLAIN = (type(None), int, float, complex, str, bytes, os.PathLike)


def read_contents(roots: dict[str, Any]) -> Contents:
    """Breadth first from `roots`. The code and the globals of installed libraries are not looked into."""
    contents: Contents = {}
    seen: dict[int, Any] = {}
    waiting = collections.deque(roots.items())
    while waiting and len(contents) < MOST_OBJECTS:
        name, value = waiting.popleft()
        try:
            own, parts = _split(name, value)
            contents.setdefault(name, SETTING * _is_setting(value) + hashlib.sha256(own).hexdigest()[:16])
        except Exception:
            contents[name], parts = UNREADABLE, []
        if id(value) not in seen:
            seen[id(value)] = value
            waiting.extend(parts)
    return contents


def changed(stored: Contents, found: Contents) -> list[str]:
    """Names that are gone do not count: caches come and go."""
    return [name for name, digest in stored.items() if found.get(name, digest) != digest]


def _is_setting(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):  # The digest of a short one is its length.
        entries = list(value.values() if isinstance(value, dict) else value)
        return len(entries) <= LONGEST_WALKED and not any(isinstance(entry, float) for entry in entries)
    return isinstance(value, (*_PLAIN, BaseException)) and not isinstance(value, float | complex)


def _split(name: str, value: Any) -> tuple[bytes, list[tuple[str, Any]]]:
    """What an object holds itself, and the objects that it refers to."""
    kind = type(value)
    if isinstance(value, _PLAIN):
        return repr(value).encode(), []
    if isinstance(value, set | frozenset):
        return repr(sorted(repr(entry) for entry in value if isinstance(entry, _PLAIN))).encode(), []
    if isinstance(value, list | tuple | dict):
        entries = list(value.items() if isinstance(value, dict) else enumerate(value))
        if len(entries) > LONGEST_WALKED:
            return _entry_bytes(entries), []
        return b"%d" % len(entries), [(f"{name}[{key!r}]", entry) for key, entry in entries]
    if isinstance(value, types.FunctionType) and is_users(value.__globals__.get("__name__")):
        return _code_bytes(value.__code__), [*_enclosed_by(value), *_globals_of(value)]
    if isinstance(value, types.MethodType):
        return b"", [(f"{name}.__self__", value.__self__), (f"{name}.__func__", value.__func__)]
    if isinstance(value, functools.partial):
        return b"", [(f"{name}.{part}", getattr(value, part)) for part in ("func", "args", "keywords")]
    if isinstance(value, type) and is_users(value.__module__):
        members = {key: entry for key, entry in vars(value).items() if key == "__call__" or key[0:2] != "__"}
        return b"", [(f"{value.__name__}.{key}", entry) for key, entry in members.items()]
    if callable(value) and hasattr(value, "__wrapped__"):
        return b"", [(f"{name}.__wrapped__", value.__wrapped__)]
    if isinstance(value, types.FunctionType):
        return value.__name__.encode(), list(_enclosed_by(value))
    if isinstance(value, type | types.ModuleType) or (callable(value) and hasattr(value, "__name__")):
        return value.__name__.encode(), []
    if hasattr(kind, "__array__"):
        labels = [part for part in ("columns", "index") if hasattr(kind, "loc") and hasattr(kind, part)]
        return _array_bytes(value), [(f"{name}.{part}", getattr(value, part)) for part in labels]
    state = getattr(value, "__dict__", None) or object.__getstate__(value)
    if not state:
        return pickle.dumps(value, 4), []
    attributes = state[1] if isinstance(state, tuple) else dict(cast(Any, state))  # A tuple holds slots.
    return b"", [(f"type({name})", kind), *((f"{name}.{key}", entry) for key, entry in attributes.items())]


def is_users(module: str | None) -> bool:
    """Whether it is a script, a notebook or a file of the user's, and not an installed library."""
    if module is None or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if file is None or module.partition(".")[0] == "jaxglob":
        return False
    return not (file.startswith(sysconfig.get_path("stdlib")) or "-packages" + os.sep in file)


def _enclosed_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    code, owner = function.__code__, function.__name__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell.
            yield f"{name} in {owner}", cell.cell_contents
    yield f"the defaults of {owner}", (function.__defaults__, function.__kwdefaults__)


def _globals_of(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """Those that it names, and what it names in the user's modules among them."""
    names = dict.fromkeys(name for part in nested_code(function.__code__) for name in part.co_names)
    for name in [name for name in names if name in function.__globals__]:
        yield name, (value := function.__globals__[name])
        if isinstance(value, types.ModuleType) and is_users(value.__name__):
            yield from ((f"{name}.{inner}", vars(value)[inner]) for inner in names if inner in vars(value))


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def _code_bytes(code: types.CodeType) -> bytes:
    return b"".join(
        part.co_code + _entry_bytes((part.co_names, part.co_consts)) for part in nested_code(code)
    )


def _array_bytes(value: Any) -> bytes:
    size = int(np.prod(getattr(value, "shape", ())))
    if size > MOST_ELEMENTS and not isinstance(value, np.ndarray):
        raise MemoryError("It may be on disk, or lazy.")
    array = np.asarray(value)
    sample = array.flat[:: 1 + size // MOST_ELEMENTS]
    content = _entry_bytes(sample.tolist()) if array.dtype == object else sample.tobytes()
    return f"{array.dtype}{array.shape}".encode() + content


def _entry_bytes(value: Any) -> bytes:
    """For long collections, which get one digest. Of their objects only numbers, text and arrays count."""
    if isinstance(value, _PLAIN):
        return repr(value).encode()
    if isinstance(value, list | tuple | dict):
        return b"[%b]" % b",".join(map(_entry_bytes, value.items() if isinstance(value, dict) else value))
    return _array_bytes(value) if hasattr(type(value), "__array__") else type(value).__name__.encode()
