"""What a report or a plot is made from, and which part of it the user asks for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchppk_emulators.shared.names import hint, match_names

from ..findings import Findings
from ..inference.estimate import Solution

__all__ = ["Subject", "position"]


class Subject(NamedTuple):
    solution: Solution
    findings: Findings
    """The findings include the draws, if the method has any."""
    interval: Tensor | None
    """The 95% interval, (q, 2)."""
    result: dict[str, Any]
    """The findings as plain data, perhaps with ``roles``, ``notes`` and ``comparison`` added."""


def position(key: str | int, names: Sequence[str], argument: str) -> int:
    """Return the position of the control, response or parameter ``key``, given by name or by position."""
    if isinstance(key, str):
        places = match_names(list(names), [key], argument)
        if places:
            return places[0]
    elif key in range(len(names)):
        return int(key)
    raise ValueError(f"{argument} is {key!r}, which this fit does not have. {hint(str(key), names)}")
