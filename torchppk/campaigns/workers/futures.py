"""What pools and clusters have in common: a future for each run, and what a worker does with a run."""

from __future__ import annotations

import logging
import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from ..outcomes import Abandoned, Failure, Outcome, Run, Wanted
from ..processes.child import call_in_child
from ..solvers.base import Solver

__all__ = ["RESUME", "FutureWorkers", "Origin", "make_run", "notify"]

RESUME = "The finished runs are in the journal, and the same call resumes from them."

notify = logging.getLogger("torchppk").warning
"""Says why the calibration is waiting. It reaches standard error unless the user has set up logging."""

_GLANCE = 0.03  # seconds between looks at the futures
_FETCH = 60.0  # seconds allowed for bringing one result from a worker
_QUIET = 3.0  # seconds for which stopping may take place without a word; a solver is dead in about one


class Origin(NamedTuple):
    """The process that calibrates."""

    host: str
    pid: int

    @classmethod
    def here(cls) -> Origin:
        return cls(socket.gethostname(), os.getpid())


def make_run(solver: Solver, run: Run, origin: Origin, wanted: Wanted) -> Outcome:
    """A worker's task. Threads of the calibration call a function themselves, as users expect of threads."""
    if not wanted():
        raise Abandoned
    call = partial(solver, run)
    if not solver.own_process and origin != Origin.here():
        return call_in_child(call, wanted)
    try:
        return call(wanted)
    except SystemExit as error:
        return Failure.of(error)


class FutureWorkers(ABC):
    patience = 10.0
    """Seconds for which stopping waits for the workers' last word."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._runs: dict[Any, Run] = {}

    @abstractmethod
    def _submit(self, run: Run) -> Any:
        """The run's future."""

    @abstractmethod
    def _withdraw(self) -> None:
        """Tell the workers that no run is wanted, and forget the futures from which nothing can come."""

    @abstractmethod
    def _release(self) -> None:
        """Let go of all that is held."""

    @abstractmethod
    def _check(self) -> None:
        """Raise if the futures will never end."""

    @abstractmethod
    def _explain(self, error: BaseException | None) -> str:
        """Why a future has no outcome. ``error`` is None if it was cancelled."""

    @property
    def busy(self) -> bool:
        return bool(self._runs)

    def start(self, run: Run) -> None:
        try:
            self._runs[self._submit(run)] = run
        except Exception as error:
            raise RuntimeError(f"{self._explain(error)} {RESUME}") from error

    def collect(self) -> Iterator[tuple[Run, Outcome]]:
        troubles: list[BaseException | None] = []
        yield from self._ended(troubles)
        if troubles:
            raise RuntimeError(f"{self._explain(troubles[0])} {RESUME}") from troubles[0]
        self._check()

    def stop(self) -> Iterator[tuple[Run, Outcome]]:
        began, told = time.monotonic(), False
        try:
            if self._runs:
                self._withdraw()
            while self._runs and time.monotonic() < began + self.patience:
                yield from self._ended([])
                if self._runs and not told and time.monotonic() > began + _QUIET:
                    notify("Waiting for %d run(s) to end, to keep them. Interrupt to leave them.", len(self._runs))
                    told = True
        finally:
            self._release()

    def _ended(self, troubles: list[BaseException | None]) -> Iterator[tuple[Run, Outcome]]:
        """The outcomes that have arrived. What went wrong with other futures is added to ``troubles``."""
        done = [future for future in self._runs if future.done()]
        if not done:
            time.sleep(_GLANCE)
        for future in done:
            run = self._runs.pop(future)
            if future.cancelled():
                troubles.append(None)
                continue
            try:
                error = future.exception(_FETCH)
                outcome = future.result(_FETCH) if error is None else None
            except Exception as lost:
                error, outcome = lost, None
            if outcome is None:
                troubles.append(error)
            else:
                yield run, outcome
