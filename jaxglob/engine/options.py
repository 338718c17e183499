"""The base of every class of options: a frozen, checked dataclass that is also a pytree."""

import dataclasses
import operator
import typing
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.warning import did_you_mean

_LIMITS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}


def option(*, default: Any, static: bool = False, choices: tuple[Any, ...] = (), **limits: float) -> Any:
    """A field that is checked against `choices` or the limits `above`, `at_least`, `below` and `at_most`.

    Options are traced, so that changing one compiles nothing. Mark `static` those that set a shape or pick code.
    """
    return dataclasses.field(
        default=default, metadata={"static": static, "choices": choices, "limits": limits}
    )


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(option,))
class Options:
    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in static]

        def flatten(options: Options) -> tuple[list[Any], tuple[Any, ...]]:
            traced_values = [getattr(options, name) for name in traced]
            return traced_values, tuple(getattr(options, name) for name in static)

        def unflatten(static_values: tuple[Any, ...], traced_values: Any) -> Options:
            # Transformations put placeholders in the leaves, which the checks would refuse.
            options = object.__new__(cls)
            vars(options).update(zip(static + traced, (*static_values, *traced_values), strict=True))
            return options

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __new__(cls, *positional: Any, **given: Any) -> Any:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        names = [field.name for field in fields]
        if len(positional) > sum(not field.kw_only for field in fields):
            raise TypeError(f"Give the options of {cls.__name__} by keyword. It takes: {', '.join(names)}.")
        for name in given:
            if name not in names:
                guess = did_you_mean(name, names)
                raise TypeError(
                    f"{cls.__name__} has no option {name!r}.{guess} It takes: {', '.join(names)}."
                )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        annotations = typing.get_type_hints(type(self))
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            name = f"{type(self).__name__}({field.name}=...)"
            vars(self)[field.name] = _checked(name, getattr(self, field.name), annotations[field.name], field)

    def largest_count(self) -> int:
        """Of the whole numbers among the options, some of which set a shape."""
        options = [getattr(self, field.name) for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        counts = [each.largest_count() if isinstance(each, Options) else each for each in options]
        return max((count for count in counts if type(count) is int), default=0)


def _checked(name: str, value: Any, annotation: Any, field: dataclasses.Field[Any]) -> Any:
    """The value as its annotated type, so that `radius=1` and `radius=1.5` share a program."""
    kinds = typing.get_args(annotation) or (annotation,)
    choices = field.metadata.get("choices")
    if choices and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    kind = next((kind for kind in (float, int, bool) if kind in kinds), None)
    if kind is None or (value is None and type(None) in kinds):
        classes = tuple(kind for kind in kinds if isinstance(kind, type) and kind is not Any)
        if len(classes) == len(kinds) and not isinstance(value, classes):
            raise TypeError(
                f"{name} must be a {' or '.join(c.__name__ for c in classes)}; got {value!r:.80}."
            )
        return value
    if isinstance(value, jax.core.Tracer):
        if field.metadata.get("static"):
            raise TypeError(
                f"{name} sets a shape or picks code, so it cannot be traced. Pass a Python value."
            )
        return jnp.asarray(value, kind)
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, int | float) or value != value or (kind is not float and float(value) % 1 != 0):
        raise TypeError(f"{name} must be one {kind.__name__}; got {value!r:.80}.")
    for word, limit in field.metadata.get("limits", {}).items():
        if not _LIMITS[word](value, limit):
            raise ValueError(f"{name} must be {word.replace('_', ' ')} {limit}; got {value!r}.")
    return kind(value)
