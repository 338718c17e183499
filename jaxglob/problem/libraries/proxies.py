"""Letting pandas and xarray objects meet JAX's arrays in arithmetic, while they keep their methods."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Labelled:
    """Stands for a labelled array. It becomes a plain one beside a JAX array, and is itself everywhere else."""

    __array_priority__ = 1000

    def __init__(self, value: Any) -> None:
        self._value = value

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(np.asarray(self._value))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._value, dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.wrapped(getattr(self._value, name))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.wrapped(self._value(*map(_bare, args), **{k: _bare(v) for k, v in keywords.items()}))

    def __getitem__(self, index: Any) -> Any:
        index = tuple(map(_bare, index)) if type(index) is tuple else _bare(index)
        return self.wrapped(self._value[index])

    def __len__(self) -> int:
        return len(self._value)

    def __bool__(self) -> bool:
        return bool(self._value)

    def __iter__(self) -> Any:
        return map(self.wrapped, self._value)

    @staticmethod
    def wrapped(value: Any) -> Any:
        return wrapped(value)


def _as_plain_array(_: None, leaves: Any) -> Any:
    return leaves[0]


# A jitted function, as most of jax.numpy's are, gets the plain array.
jax.tree_util.register_pytree_node(Labelled, lambda each: ([np.asarray(each)], None), _as_plain_array)


def wrapped(value: Any) -> Any:
    """`value`, behind a `Labelled` if it is an object of pandas or xarray, or a method of one."""
    owner = getattr(value, "__self__", value)
    packages = {kind.__module__.partition(".")[0] for kind in type(owner).__mro__}
    return Labelled(value) if packages & {"pandas", "xarray"} else value


def _bare(value: Any) -> Any:
    return value._value if isinstance(value, Labelled) else value


def _forwarded(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Labelled, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(operand, jax.Array) for operand in operands):
            return operation(*(o.__jax_array__() if isinstance(o, Labelled) else o for o in operands))
        return self.wrapped(operation(*map(_bare, operands)))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(Labelled, f"__{_name}__", _forwarded(getattr(operator, f"__{_name}__")))
    setattr(Labelled, f"__r{_name}__", _forwarded(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Labelled, f"__{_name}__", _forwarded(getattr(operator, f"__{_name}__")))
