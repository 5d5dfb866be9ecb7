"""Runs made on a Dask cluster."""

from __future__ import annotations

import contextlib
import time
import uuid
from collections.abc import Iterator
from typing import Any

from ...extras import require
from ..outcomes import Outcome, Run
from ..solvers.base import Solver
from .futures import RESUME, FutureWorkers, Origin, make_run, notify

__all__ = ["ClusterWorkers", "connect", "is_cluster"]

_ANSWER = 10.0  # seconds in which a scheduler that is there answers
_COUNT_EVERY = 2.0  # seconds between counts of the workers
_EMPTY_LIMIT = 30.0  # seconds without a worker, and with none asked for: long enough for one to restart

_withdrawn: set[str] = set()
"""On a worker, the batches whose runs are no longer wanted."""


def _distributed() -> Any:
    return require("distributed", "dask", "Sending runs to a cluster")


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler that is running at ``address``."""
    try:
        client = _distributed().Client(address, timeout=_ANSWER, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        yield client


def is_cluster(executor: Any) -> bool:
    """Whether ``executor`` came from a Dask client's ``get_executor``."""
    return type(executor).__module__.startswith("distributed.") and hasattr(executor, "_client")


def _withdraw(batch: str) -> None:
    _withdrawn.add(batch)


def _make_run(solver: Solver, run: Run, origin: Origin, batch: str) -> Outcome:
    worker = _distributed().get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def wanted() -> bool:
        # Dask marks the tasks of a client that has gone as cancelled, but lets them run on.
        return batch not in _withdrawn and task.state != "cancelled"

    return make_run(solver, run, origin, wanted)


class ClusterWorkers(FutureWorkers):
    """It uses the client behind ``executor``, since the executor's own futures hang when the client closes."""

    def __init__(self, solver: Solver, executor: Any) -> None:
        super().__init__(solver)
        self._client = executor._client
        self._options = {**executor._kwargs, "pure": False}
        self._batch = uuid.uuid4().hex
        self._counted_at = self._staffed_at = time.monotonic()
        self._empty = False

    @property
    def _closed(self) -> bool:
        return self._client.status in ("closing", "closed")

    def _submit(self, run: Run) -> Any:
        return self._client.submit(_make_run, self._solver, run, Origin.here(), self._batch, **self._options)

    def _withdraw(self) -> None:
        reached = None
        if self._client.status == "running":
            with contextlib.suppress(Exception):  # releasing the futures stops the runs too, only it keeps none
                reached = self._client.run(_withdraw, self._batch)
        if not reached:
            self._release()

    def _release(self) -> None:
        for future in self._runs:
            future.release()
        self._runs.clear()

    def _check(self) -> None:
        if self._closed:
            raise RuntimeError(f"{self._explain(None)} {RESUME}")
        now = time.monotonic()
        if now < self._counted_at + _COUNT_EVERY:
            return
        self._counted_at = now
        if self._count_workers():
            self._staffed_at, self._empty = now, False
            return
        if not self._empty:
            notify("The Dask cluster has no workers, or does not answer. Waiting for one to join.")
            self._empty = True
        if now > self._staffed_at + _EMPTY_LIMIT and not self._workers_are_coming():
            raise RuntimeError(
                f"The Dask cluster has had no workers for {_EMPTY_LIMIT:g} s. Start some; if they are in a queue, "
                f"call client.wait_for_workers(1) first. {RESUME}"
            )

    def _count_workers(self) -> int:
        try:
            return len(self._client.nthreads(callback_timeout=_ANSWER))
        except Exception:  # the scheduler has gone, or the client is closing
            return 0

    def _workers_are_coming(self) -> bool:
        """Whether the client's own cluster has asked for workers, which a batch queue may hold back for hours."""
        cluster = self._client.cluster
        if isinstance(cluster, _distributed().LocalCluster):  # its workers start at once, or never
            return False
        return bool(getattr(cluster, "plan", None))

    def _explain(self, error: BaseException | None) -> str:
        if self._client.status != "running":
            return "The Dask client is closed, or has lost its scheduler. Make a new client."
        if error is None:
            return "A run was cancelled on the Dask cluster, by another call, a restart or a lost scheduler."
        failed = f"The executor failed ({type(error).__name__}: {error})."
        if isinstance(error, _distributed().KilledWorker):
            return f"{failed} Its workers keep dying; their logs say why."
        return f"{failed} Can the simulator be pickled, and can the workers import it and torchppk?"
