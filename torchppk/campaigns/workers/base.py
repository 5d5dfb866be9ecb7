"""What a campaign asks of any way of making runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from ..outcomes import Outcome, Run

__all__ = ["Workers"]


class Workers(Protocol):
    """They serve one batch of runs. A failed run is an outcome; trouble with the workers is a ``RuntimeError``."""

    @property
    def busy(self) -> bool:
        """Whether a run was started and has not been collected."""

    def start(self, run: Run) -> None:
        """Hand over a run, to be made when there is room."""

    def collect(self) -> Iterator[tuple[Run, Outcome]]:
        """The runs that have ended, after a short wait or one run's time. Any error comes after them."""

    def stop(self) -> Iterator[tuple[Run, Outcome]]:
        """End all the work that can be ended, and give the runs that end by themselves meanwhile."""
