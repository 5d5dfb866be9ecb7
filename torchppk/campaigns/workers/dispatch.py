"""Making a batch of runs, so that none is lost and none is left running, whatever ends the work."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from ..outcomes import Outcome, Output, Run
from ..solvers.base import Solver
from .base import Workers
from .cluster import ClusterWorkers, is_cluster
from .interrupts import Interrupts
from .pool import PoolWorkers
from .serial import SerialWorkers

__all__ = ["make_runs"]

# Until one run has shown how a function wants to be called, each run may cost two calls. So the first goes alone,
# but for no more than these seconds: a wrong guess fails early, and a long run must not keep the workers idle.
_HEAD_START = 10.0

Record = Callable[[Run, Outcome], None]


def make_runs(solver: Solver, runs: Sequence[Run], executor: Any, record: Record) -> None:
    """Give each run to ``record`` as it ends.

    Once the work is being stopped, a failure may be the stop's doing. It is not recorded, so its run stays planned.
    """
    with Interrupts() as interrupts:
        workers = _choose_workers(solver, executor, interrupts)
        try:
            _keep_busy(workers, solver, deque(runs), record, interrupts)
        finally:
            for run, outcome in workers.stop():
                if isinstance(outcome, Output):
                    record(run, outcome)


def _choose_workers(solver: Solver, executor: Any, interrupts: Interrupts) -> Workers:
    if executor is None:
        return SerialWorkers(solver, interrupts)
    if is_cluster(executor):
        return ClusterWorkers(solver, executor)
    return PoolWorkers(solver, executor)


def _keep_busy(workers: Workers, solver: Solver, waiting: deque[Run], record: Record, interrupts: Interrupts) -> None:
    head_start_ends = time.monotonic() + _HEAD_START
    while (waiting or workers.busy) and interrupts.received is None:
        one_at_a_time = not solver.settled and time.monotonic() < head_start_ends
        while waiting and not (one_at_a_time and workers.busy):
            workers.start(waiting.popleft())
        for run, outcome in workers.collect():
            if isinstance(outcome, Output):
                solver.learn(outcome)
                record(run, outcome)
            elif interrupts.received is None:
                record(run, outcome)
