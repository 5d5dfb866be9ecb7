"""Numbers as people write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

__all__ = ["decimal_mark", "is_missing", "looks_numeric", "to_number"]

_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?", "<na>"}
_GAPS = " \xa0\u202f'’"  # between thousands, whatever the decimal mark
_THOUSANDS = {".": ",", ",": "."}  # for each decimal mark


def _pattern(mark: str) -> re.Pattern[str]:
    sign = r"[+\-−]?"
    grouped = rf"[1-9]\d{{0,2}}([{_THOUSANDS[mark]}{_GAPS}]\d{{3}})+"
    digits = rf"(\d+|{grouped})(\{mark}\d*)?|\{mark}\d+"
    exponent = rf"[eEdD]{sign}\d+"  # Fortran writes D
    return re.compile(rf"{sign}({digits})({exponent})?", re.ASCII)


def _translation(mark: str) -> dict[int, str | None]:
    """From a number with this decimal mark to one that Python reads."""
    removed = dict.fromkeys(_THOUSANDS[mark] + _GAPS)
    return str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **removed})


_PATTERNS = {mark: _pattern(mark) for mark in _THOUSANDS}
_EITHER = re.compile("|".join(pattern.pattern for pattern in _PATTERNS.values()), re.ASCII)
_TRANSLATIONS = {mark: _translation(mark) for mark in _THOUSANDS}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def looks_numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or _EITHER.fullmatch(cell) is not None


def to_number(cell: Any, mark: str) -> float | None:
    """None if the cell is no number with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    return float(cell.translate(_TRANSLATIONS[mark]))


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that ``cells`` use: "" if they do not show it, and None if, as with 1,234, it matters."""
    marked = [cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)]
    has_commas = any("," in cell for cell in marked)
    votes = dict.fromkeys(_PATTERNS, 0)
    unclear = False
    for cell in marked:
        if votes["."] and not has_commas:  # nothing can outvote it
            break
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif fits and "," in cell:
            unclear = True
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return None if unclear else ""
