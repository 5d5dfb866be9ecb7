"""Columns that people keep beside their data: run numbers, dates, remarks."""

from __future__ import annotations

import re

import numpy as np

from .numbers import to_number
from .tables import Table

__all__ = ["TEXT", "TIME", "counts_rows", "is_label", "why_not_an_input"]

TEXT = "it is text"
TIME = "it looks like a date or a clock"

_LABELS = {
    "id", "idx", "index", "no", "nr", "num", "number", "#", "run", "row", "rowname", "rownames", "case", "trial",
    "rep", "replicate", "replication", "repeat", "obs", "observation", "sample", "specimen", "serial", "job",
    "test", "experiment", "sim", "simulation", "order", "seed", "batch", "unnamed", "runid", "runno", "date",
    "datetime", "timestamp", "note", "notes", "comment", "comments", "remark", "remarks", "operator",
}  # fmt: skip
_LABEL_ENDINGS = ("id", "#", "no")
_CLOCKS = {"date", "timestamp", "elapsed", "runtime", "walltime", "cputime"}
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?(\.0)?")  # as in 20240105
_FEWEST_COUNTED = 4  # fewer whole numbers rise by chance too often


def _words(name: str) -> list[str]:
    """Both RunID and run_id give run and id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|#", spaced.casefold())


def is_label(name: str) -> bool:
    """Whether the name is one that labels go by."""
    words = _words(name)
    return bool(words) and (set(words) <= _LABELS or words[-1] in _LABEL_ENDINGS)


def _values(table: Table, name: str) -> np.ndarray:
    """NaN where a cell is no number."""
    return np.array([to_number(cell, table.mark or ".") for cell in table.filled(name)], dtype=float)


def why_not_an_input(table: Table, name: str) -> str | None:
    """Why the column seems to be bookkeeping, if it does."""
    cells, words = table.filled(name), _words(name)
    if not cells:
        return "it is empty"
    if table.is_time(name):
        return TIME
    if not table.is_numeric(name):
        return TEXT
    if _CLOCKS & {*words, "".join(words)} or all(_PACKED_DATE.fullmatch(str(cell)) for cell in cells):
        return TIME
    if is_label(name) and (np.nan_to_num(_values(table, name)) % 1 == 0).all():
        return "it looks like a label or a run number"
    return None


def counts_rows(table: Table, name: str) -> bool:
    """Whether the column holds whole numbers that rise from row to row, or each of 1 to n once."""
    values = _values(table, name)
    if len(values) < _FEWEST_COUNTED or not (values % 1 == 0).all():
        return False
    return bool((np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all())
