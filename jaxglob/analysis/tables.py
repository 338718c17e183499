"""Rows as text, Markdown, CSV or JSON. Text in a cell never becomes markup or a formula."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxglob.analysis.runs import Runs
from jaxglob.engine.result import plain_data

Rows = list[dict[str, Any]]

# An underscore between letters or digits is no markup, and escaping it would hurt names like mean_nfev.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")


def table(
    rows: Iterable[Runs | Mapping[str, Any]] | Runs, format: str = "markdown", *, columns: Any = None
) -> str:
    """A table with one row for each `Runs` (its `summary()`) or dict.

    Args:
        format: "markdown" or "text", rounded for reading; "csv" or "json", with every digit.
        columns: The columns to keep, in order. By default, all that any row has.

    Example:
        >>> table([{"problem": "rc", "ert": 41.5}], "csv")
        'problem,ert\\nrc,41.5\\n'
    """
    if format not in _WRITERS:
        raise ValueError(f"Unknown format {format!r}. Choose one of {', '.join(_WRITERS)}.")
    listed = [rows] if isinstance(rows, Runs) else rows
    records = [row.summary() if isinstance(row, Runs) else row for row in listed]
    known = list(dict.fromkeys(column for record in records for column in record))
    columns = known if columns is None else list(columns)
    if records and (unknown := [column for column in columns if column not in known]):
        raise ValueError(f"No row has the column {unknown[0]!r}. The columns are {known}.")
    cells = [{str(column): _native(record.get(column)) for column in columns} for record in records]
    return _WRITERS[format](list(map(str, columns)), cells)


def _native(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _readable(value: Any) -> str:
    if _is_missing(value):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return _CONTROLS.sub(" ", str(value))


def _aligned(columns: list[str], rows: Rows, show: Callable[[Any], str]) -> tuple[list[Any], list[bool]]:
    """The padded cells, line by line with the header first, and which columns hold numbers."""
    numeric = [all(_is_number(row[column]) or row[column] is None for row in rows) for column in columns]
    padded = []
    for column, right in zip(columns, numeric, strict=True):
        cells = [show(column), *(show(row[column]) for row in rows)]
        width = max(3, *map(len, cells))
        padded.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
    return list(zip(*padded, strict=True)), numeric


def _text(columns: list[str], rows: Rows) -> str:
    lines, _ = _aligned(columns, rows, _readable)
    return "".join("  ".join(line).rstrip() + "\n" for line in lines)


def _markdown(columns: list[str], rows: Rows) -> str:
    lines, numeric = _aligned(columns, rows, lambda value: _MARKUP.sub(r"\\\g<0>", _readable(value)))
    if lines:
        rule = ["-" * (len(cell) - 1) + "-:"[right] for cell, right in zip(lines[0], numeric, strict=True)]
        lines.insert(1, rule)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _csv(columns: list[str], rows: Rows) -> str:
    def inert(value: Any) -> Any:
        if _is_missing(value):
            return ""
        return f"'{value}" if not _is_number(value) and _FORMULA.match(str(value)) else value

    def line(cells: Iterable[Any]) -> str:
        # The default line ending makes the writer quote both kinds of line break.
        csv.writer(text := io.StringIO()).writerow(map(inert, cells))
        return text.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [columns, *(row.values() for row in rows)]))


def _json(columns: list[str], rows: Rows) -> str:
    return json.dumps(plain_data(rows), indent=1) + "\n"


_WRITERS = {"text": _text, "markdown": _markdown, "csv": _csv, "json": _json}
FORMATS = tuple(_WRITERS)
