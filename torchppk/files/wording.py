"""Lists in messages."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

__all__ = ["listing"]

_MOST_LISTED = 8  # a message stays on about one line


def listing(items: Iterable[Any]) -> str:
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED:] = ["..."]
    return ", ".join(words)
