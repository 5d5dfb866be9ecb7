"""The names that users' tables carry, and how they are matched."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

__all__ = ["column_names", "fold", "hint", "match_names", "reorder"]


def fold(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def match_names(given: Sequence[str], wanted: Sequence[str], argument: str) -> list[int] | None:
    """Where each of the ``wanted`` names stands among the ``given`` ones, whatever the case or spacing.

    None if no name matches, so that positions must serve. Names that match only in part are an error.
    """
    places = [_place(name, given, wanted, argument) for name in wanted]
    found = [place for place in places if place is not None]
    if not found:
        return None
    if len(found) < len(wanted):
        missing = wanted[places.index(None)]
        unused = [name for i, name in enumerate(given) if i not in found]
        raise ValueError(f"{argument} has no column {missing!r}. {hint(missing, unused or given)}")
    return found


def _place(name: str, given: Sequence[str], wanted: Sequence[str], argument: str) -> int | None:
    """An exact match comes first, since t and T may be two things."""
    matches = [i for i, other in enumerate(given) if other == name]
    if not matches:
        matches = [i for i, other in enumerate(given) if fold(other) == fold(name) and other not in wanted]
    rivals = [other for other in wanted if fold(other) == fold(name) and other not in given]
    if len(matches) > 1 or (matches and name in rivals and len(rivals) > 1):
        raise ValueError(f"In {argument}, it is unclear which name means {name!r}. Spell it exactly, and only once.")
    return matches[0] if matches else None


def hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the ``known`` names, or else all of them."""
    folded = {str(k).casefold(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, folded.values()))}."


def column_names(values: Any) -> list[str] | None:
    """The names that a pandas object carries, if they are text."""
    if isinstance(values, Tensor):
        return None
    names = list(values.columns) if hasattr(values, "columns") else [getattr(values, "name", None)]
    return [str(name) for name in names] if all(isinstance(name, str) for name in names) else None


def reorder(values: Any, names: Sequence[str], argument: str) -> Any:
    """The columns ``names`` of a data frame with named columns; anything else as it is."""
    have = column_names(values) if hasattr(values, "columns") else None
    if have is None:
        return values
    for name in names:
        if name not in have:
            raise ValueError(f"{argument} has no column {name!r}. {hint(name, have)}")
    return values[list(names)]
