"""What a report is made from."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from ..estimation.solution import Solution
from ..findings import Findings

__all__ = ["Subject"]


class Subject(NamedTuple):
    solution: Solution
    findings: Findings
    """With the draws, if the method has any."""
    interval: Tensor | None
    """(q, 2), at 95%."""
    result: dict[str, Any]
    """The findings as plain data, perhaps with ``roles``, ``notes`` and ``comparison`` added."""
