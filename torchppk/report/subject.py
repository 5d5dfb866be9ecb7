"""What a report or a plot is made from, and which part of it the user asks for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchppk_emulators.shared.names import hint, match_names

from ..findings import Findings
from ..inference.estimate import Solution

__all__ = ["Subject", "position"]


# ----------------------------------------------------------------------------------------------------------------------
# What a report is made from.


class Subject(NamedTuple):
    solution: Solution
    findings: Findings
    """With the draws, if the method has any."""
    interval: Tensor | None
    """(q, 2), at 95%."""
    result: dict[str, Any]
    """The findings as plain data, perhaps with ``roles``, ``notes`` and ``comparison`` added."""


# ----------------------------------------------------------------------------------------------------------------------
# The control, response or parameter that the user asks for.


def position(key: str | int, names: Sequence[str], argument: str) -> int:
    """Of ``key``, which is one of the ``names`` or a position among them."""
    if isinstance(key, str):
        places = match_names(list(names), [key], argument)
        if places:
            return places[0]
    elif key in range(len(names)):
        return int(key)
    raise ValueError(f"{argument} is {key!r}, which this fit does not have. {hint(str(key), names)}")
