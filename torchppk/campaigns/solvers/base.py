"""What workers ask of whatever makes a run."""

from __future__ import annotations

from typing import Protocol

from ..outcomes import Outcome, Output, Run, Wanted

__all__ = ["Solver", "always"]


def always() -> bool:
    return True


class Solver(Protocol):
    """It is pickled for other processes, and called from several threads at once."""

    description: str
    """What the journal calls it."""
    own_process: bool
    """Whether each run has a process of its own, which can crash or be stopped by itself."""
    settled: bool
    """Whether it is known how to call the simulator, so that a run costs one call."""

    def __call__(self, run: Run, wanted: Wanted = always) -> Outcome:
        """Make the run. With a process of its own, it raises ``Abandoned`` once the run is not ``wanted``."""

    def learn(self, output: Output) -> None:
        """Take note of a run that a copy of this solver may have made."""

    def doubts(self) -> list[str]:
        """Sentences on what may be wrong with the way that it is set up."""
