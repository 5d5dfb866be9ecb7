"""Numbers as people write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

__all__ = ["decimal_mark", "is_missing", "looks_numeric", "to_number"]

_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?", "<na>"}
_GAPS = " \xa0\u202f'’"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+)"
    return re.compile(rf"[+\-−]?({whole}(\{mark}\d*)?|\{mark}\d+)([eEdD][+\-−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **dict.fromkeys(group + _GAPS)})
    for mark, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def looks_numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def to_number(cell: Any, mark: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell)
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that ``cells`` use: "" if they do not show it, and None if, as with 1,234, it matters."""
    votes, unclear = {".": 0, ",": 0}, False
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            unclear = unclear or (len(fits) == 2 and "," in cell)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return None if unclear else ""
