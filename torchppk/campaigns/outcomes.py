"""A run, and the ways in which it can end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

__all__ = ["STDERR", "Abandoned", "Failure", "Outcome", "Output", "Run", "Wanted"]

STDERR = "stderr.txt"
"""The file in a run's folder that holds the program's standard error."""

Run = tuple[float, ...]
"""The controls that are fixed during a run, then the parameters."""

Wanted = Callable[[], bool]
"""Whether the calibration still waits for a run. Whatever watches over a solver asks it often."""


@dataclass(frozen=True)
class Output:
    """What a finished run gave."""

    values: np.ndarray
    """(k,) for k responses, or (g, k) along a grid."""
    grid: np.ndarray | None = None
    """(g, a) the points of a curve or a field."""
    convention: int = 0
    """Which way of calling a function gave it."""


@dataclass(frozen=True)
class Failure:
    """Why a run gave nothing."""

    reason: str
    folder: str | None = None
    """Where a program left its files."""

    @classmethod
    def of(cls, error: BaseException, folder: str | None = None) -> Failure:
        return cls(f"{type(error).__name__}: {error}", folder)


Outcome = Output | Failure


class Abandoned(Exception):
    """A run was stopped because it is no longer wanted. It has not failed, and is made again on resuming."""
