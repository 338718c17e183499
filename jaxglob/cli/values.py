"""Numbers, boxes and methods, as people type them."""

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglob.methods import METHODS

_SEPARATORS = re.compile(r"[\s,;:()\[\]]+|(?<=\d)\.\.(?!\.)")
_CONSTANTS = {"pi": math.pi, "-pi": -math.pi}
_MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")


def number(text: str) -> float:
    word = text.translate(_MINUS_SIGNS).strip().lower()
    return _CONSTANTS[word] if word in _CONSTANTS else float(word)


def numbers(texts: Sequence[str], option: str) -> list[float]:
    """Every number in `texts`, whatever separates or brackets them."""
    found = []
    for word in filter(None, _SEPARATORS.split(" ".join(texts))):
        try:
            found.append(number(word))
        except ValueError:
            raise ValueError(f"{option} takes numbers, and {word!r} is not one.") from None
    if not found:
        raise ValueError(f"{option} needs numbers.")
    return found


def is_numeric(text: str) -> bool:
    """Whether `text` holds nothing but numbers and separators."""
    try:
        numbers([text, "0"], "")
    except ValueError:
        return False
    return True


def box(texts: Sequence[str], option: str) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limits, from numbers that alternate between them."""
    limits = numbers(texts, option)
    if len(limits) % 2:
        raise ValueError(f"{option} takes LOW HIGH pairs, as in {option} -5 5 0 10; got {' '.join(texts)}.")
    lower, upper = np.reshape(limits, (-1, 2)).T
    for low, high in zip(lower, upper, strict=True):
        if not low <= high:
            raise ValueError(
                f"{option} has the pair {low:g} {high:g}. Each pair is LOW HIGH, with LOW <= HIGH."
            )
    return lower, upper


def method(text: str) -> Any:
    """The method object for `name` or `name:option=value:option=value`."""
    name, *settings = text.split(":")
    if name.lower() not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose one of {', '.join(METHODS)}.")
    options = {}
    for setting in settings:
        option, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"The option {option!r} needs a value, as in {name}:{option}=VALUE.")
        options[option.replace("-", "_")] = _literal(value)
    return METHODS[name.lower()](**options)


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize())
    except (ValueError, SyntaxError):
        return text
