"""The names that users' tables carry, and how they are matched."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

__all__ = ["column_names", "hint", "reorder"]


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
