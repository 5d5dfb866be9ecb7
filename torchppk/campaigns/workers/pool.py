"""Runs made by a ``concurrent.futures`` executor, such as a pool of threads or of processes."""

from __future__ import annotations

import math
import tempfile
import uuid
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ..outcomes import Outcome, Run
from ..processes.guardian import is_alive
from ..solvers.base import Solver
from .futures import FutureWorkers, Origin, make_run

__all__ = ["PoolWorkers"]


@dataclass(frozen=True)
class _Lifeline:
    """How a worker knows that its run is wanted: the calibration lives, and has not made the file ``stop``.

    A pool's workers survive the calibration, and an executor has no way to reach a call that has begun.
    """

    origin: Origin
    stop: Path

    def __call__(self) -> bool:
        if self.origin.host != Origin.here().host:
            return True
        return is_alive(self.origin.pid) and not self.stop.exists()


class PoolWorkers(FutureWorkers):
    def __init__(self, solver: Solver, executor: Executor) -> None:
        super().__init__(solver)
        self._executor = executor
        self._lifeline = _Lifeline(Origin.here(), Path(tempfile.gettempdir(), f"torchppk-stop-{uuid.uuid4().hex}"))
        if isinstance(executor, ThreadPoolExecutor):  # nothing can stop a thread, so its work may as well be kept
            self.patience = math.inf

    def _submit(self, run: Run) -> Future[Outcome]:
        return self._executor.submit(make_run, self._solver, run, self._lifeline.origin, self._lifeline)

    def _withdraw(self) -> None:
        # Python 3.11's process pool trips over a cancelled future if it then breaks, as when a whole job is signalled.
        # Its workers see the file, and pass over their runs.
        if not isinstance(self._executor, ProcessPoolExecutor):
            for future in self._runs:
                future.cancel()
        self._lifeline.stop.touch()

    def _release(self) -> None:
        if not self._runs:  # or else some worker has yet to see it
            self._lifeline.stop.unlink(missing_ok=True)

    def _check(self) -> None:
        """An executor that breaks ends its futures itself."""

    def _explain(self, error: BaseException | None) -> str:
        if error is None:
            return "A run was cancelled from outside, as happens when its executor is shut down."
        failed = f"The executor failed ({type(error).__name__}: {error})."
        if isinstance(error, BrokenExecutor):
            return f"{failed} A worker was killed, or could not import the simulator. Make a new executor."
        if "shutdown" in str(error):
            return f"{failed} It has been shut down: call calibrate() inside its with block."
        return f"{failed} Can the simulator be pickled?"
