"""Runs made one by one, in the calibration's own thread."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext

from ..outcomes import Outcome, Run
from ..solvers.base import Solver
from .interrupts import Interrupts

__all__ = ["SerialWorkers"]


class SerialWorkers:
    def __init__(self, solver: Solver, interrupts: Interrupts) -> None:
        self._solver, self._interrupts = solver, interrupts
        self._queue: deque[Run] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def start(self, run: Run) -> None:
        self._queue.append(run)

    def collect(self) -> Iterator[tuple[Run, Outcome]]:
        run = self._queue.popleft()
        with nullcontext() if self._solver.own_process else self._interrupts.at_once():
            outcome = self._solver(run, self._wanted)
        yield run, outcome

    def stop(self) -> Iterator[tuple[Run, Outcome]]:
        self._queue.clear()
        return iter(())

    def _wanted(self) -> bool:
        return self._interrupts.received is None
