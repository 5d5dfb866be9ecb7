"""CSV in which names stay text."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from torchppk_emulators.shared.archive import write_atomically

__all__ = ["FORMULA", "csv_text", "write_csv"]

FORMULA = tuple("=+-@\t\r")
"""What a spreadsheet takes for the start of a formula."""


def csv_text(columns: Mapping[str, Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a spreadsheet formula. NaN is an empty cell."""

    def safe(cell: Any) -> Any:
        if isinstance(cell, str):
            return "'" + cell if cell.lstrip(" ").startswith(FORMULA) else cell
        return "" if cell != cell else cell

    buffer = io.StringIO()
    writer = csv.writer(
        buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if any(map(_risky, columns)) else csv.QUOTE_MINIMAL
    )
    writer.writerows([map(safe, columns), *(map(safe, row) for row in zip(*columns.values(), strict=True))])
    return buffer.getvalue()


def write_csv(path: str | PathLike[str], columns: Mapping[str, Sequence[Any]]) -> None:
    text = csv_text(columns)
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))  # Excel needs the mark


def _risky(name: str) -> bool:
    """Whether a spreadsheet that splits at another separator would cut the name in two."""
    return ";" in name or "\t" in name
