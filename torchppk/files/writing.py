"""CSV in which names and labels stay text, and JSON that any parser reads."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from torchppk_emulators.shared.archive import write_atomically

__all__ = ["as_columns", "csv_text", "json_text", "unguarded", "write_csv"]

# What a spreadsheet takes for the start of a formula. Text that looks guarded already is guarded again, to come back.
_FORMULA = re.compile(r"'* *[=+\-@\t\r]")
_CUTS = re.compile(r"[;\t\r]")  # a spreadsheet may cut text in two at these, unless it is quoted


def as_columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    """Prepare a table for :func:`csv_text`. Dates and durations are written so that they can be read again."""
    return {
        str(name): (column.astype(str) if column.dtype.kind in "mM" else column).tolist()
        for name, column in table.items()
    }


def csv_text(columns: Mapping[str, Sequence[Any]]) -> str:
    """Make CSV in which no text can be taken for a spreadsheet formula. NaN is an empty cell."""
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    risky = any(isinstance(cell, str) and _CUTS.search(cell) for row in rows for cell in row)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL)
    writer.writerows([_safe(cell) for cell in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: str | PathLike[str], columns: Mapping[str, Sequence[Any]]) -> None:
    text = csv_text(columns)
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))  # Excel needs the mark


def json_text(content: Any) -> str:
    """Make strict JSON. It has no word for an infinite bound or for NaN, so they become null."""
    return json.dumps(_finite(content), indent=2, allow_nan=False)


def _finite(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _safe(cell: Any) -> Any:
    if isinstance(cell, str) and _FORMULA.match(cell):
        return "'" + cell
    return "" if pd.isna(cell) else cell


def unguarded(text: str) -> str:
    """Take off the apostrophe with which :func:`csv_text` keeps text from being run as a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
