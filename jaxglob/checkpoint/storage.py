"""The checkpoint file: NumPy's .npz without pickle, followed by a line with its version and its checksum."""

import contextlib
import hashlib
import io
import json
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

VERSION = 2
"""Raise it only if the last line, `header` or the `findings` change, and go on reading older files."""

_LAST_LINE = re.compile(rb"\njaxglob checkpoint version (\d+) sha256 ([0-9a-f]{64})\n\Z")

Arrays = dict[str, np.ndarray]


def write(path: Path, arrays: Arrays) -> None:
    """Replace the file in one step, so that a crash at any moment leaves the old one or the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w+b") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.seek(0)
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
            file.write(f"\njaxglob checkpoint version {VERSION} sha256 {checksum}\n".encode())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    # This makes the new name survive a power cut. Windows and some network file systems cannot do it.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Path) -> Arrays:
    content = path.read_bytes()
    line = _LAST_LINE.search(content, max(0, len(content) - 200))
    if line and int(line[1]) > VERSION:
        raise refusal(path, f"has format {int(line[1])}, from a newer jaxglob", "Upgrade jaxglob")
    payload = content[: line.start()] if line else b""
    if not line or hashlib.sha256(payload).hexdigest().encode() != line[2]:
        raise refusal(path, "is damaged, or was not written by jaxglob", "Restore it from a copy")
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        return dict(archive)


def seal(path: Path) -> bytes | None:
    """The end of the file, whose checksum tells one save from another. None if there is no file."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 65))
            return file.read()
    except FileNotFoundError:
        return None


def refusal(path: Path, fault: str, fix: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {fault}. {fix}, or choose another path to start afresh. It is unchanged."
    )


def by_name(prefix: str, tree: Any) -> Arrays:
    """The leaves of a pytree under names such as `run.state.lanes.x`."""
    return {_name(prefix, path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def fits(prefix: str, model: Any, arrays: Arrays) -> bool:
    """Whether `arrays` holds every leaf of `model`, in its shape and dtype."""
    return all(
        _stored(prefix, path, leaf, arrays) is not None for path, leaf in jax.tree.leaves_with_path(model)
    )


def filled(prefix: str, model: Any, arrays: Arrays) -> Any:
    """`model`, with each leaf replaced by the stored one where that fits."""

    def fill(path: Any, leaf: Any) -> Any:
        stored = _stored(prefix, path, leaf, arrays)
        return leaf if stored is None else stored[()]

    return jax.tree.map_with_path(fill, model)


def to_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def from_json(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def pack(name: str, value: Any) -> Arrays:
    """Plain Python data of a structure that the reader cannot know, for `unpack`."""
    arrays: Arrays = {}

    def encode(node: Any) -> Any:
        if node is None or type(node) in (bool, int, float, str):
            return node
        if type(node) in (list, tuple, dict):
            entries = node.items() if type(node) is dict else node
            return {type(node).__name__: [encode(entry) for entry in entries]}
        if (
            isinstance(node, np.ndarray | np.generic | jax.Array | complex)
            and np.asarray(node).dtype != object
        ):
            key = f"{name}.{len(arrays)}"
            arrays[key] = np.asarray(node)
            return {"array": key}
        raise TypeError(
            f"A checkpoint cannot hold the {type(node).__name__} in aux, because it uses no pickle. Return "
            "numbers, strings and arrays, in plain dicts, lists and tuples."
        )

    return {name: to_json(encode(value))} | arrays


def unpack(name: str, arrays: Arrays) -> Any:
    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            return arrays[content][()]
        return {"list": list, "tuple": tuple, "dict": dict}[kind](map(decode, content))

    return decode(from_json(arrays[name]))


def _name(prefix: str, path: Any) -> str:
    return f"{prefix}.{jax.tree_util.keystr(path, simple=True, separator='.')}".strip(".")


def _stored(prefix: str, path: Any, leaf: Any, arrays: Arrays) -> np.ndarray | None:
    stored = arrays.get(_name(prefix, path))
    if stored is None or stored.shape != leaf.shape:
        return None
    # NumPy writes the dtypes that it does not know, such as bfloat16, as raw bytes.
    if stored.dtype.kind == "V" and stored.itemsize == leaf.dtype.itemsize:
        return stored.view(leaf.dtype)
    return stored if stored.dtype == leaf.dtype else None
