"""Making a batch of runs, so that none is lost and none is left running, whatever ends the work.

``make_runs`` makes them in this thread, or hands them to ``Workers``: a ``concurrent.futures`` executor or a Dask
cluster. Meanwhile SIGINT, SIGTERM and SIGHUP are put off until the runs have been stopped and the journal written.
"""

from __future__ import annotations

import logging
import math
import os
import signal
import socket
import tempfile
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..extras import require
from .children import call_here, call_in_child
from .guardian import is_alive
from .runs import Abandoned, Outcome, Output, Run, Runner, Wanted

__all__ = ["connect", "make_runs", "notify"]


_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO = 0.2  # seconds in which a second signal is the first again, passed on by a shell or a launcher


class Interrupts:
    """In the ``with`` block a signal is only noted, and takes effect at its end. A second one cuts the block short.

    A signal that the user handles or ignores is left alone, and so are all of them outside the main thread.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._received_at = 0.0
        self._at_once = False
        self._pid = os.getpid()
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._before[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._restore()
        if self.received is None:
            return
        if self._before[self.received] == signal.SIG_DFL:
            signal.raise_signal(self.received)
        if kind is not KeyboardInterrupt:
            raise KeyboardInterrupt from None

    def none_received(self) -> bool:
        return self.received is None

    def _restore(self) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, _frame: object) -> None:
        if os.getpid() != self._pid:  # a pool has forked its workers, and this handler with them
            self._restore()
            signal.raise_signal(number)
        elif self.received is None:
            self.received, self._received_at = number, time.monotonic()
            if self._at_once:
                raise KeyboardInterrupt
        elif time.monotonic() > self._received_at + _ECHO:
            self.received = number
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """In this block the first signal raises too, which is the only way to stop the user's function."""
        self._at_once = True
        try:
            if self.received is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._at_once = False


_RESUME = "The finished runs are in the journal, and the same call resumes from them."

notify = logging.getLogger("torchppk").warning
"""Says why the calibration is waiting. It reaches standard error unless the user has set up logging."""

_POLL = 0.03  # seconds between checks of the futures
_FETCH = 60.0  # seconds allowed for bringing one result from a worker
_QUIET = 3.0  # seconds for which stopping may go on without a message; ending a run takes about one


class Origin(NamedTuple):
    """The process that calibrates."""

    host: str
    pid: int

    @classmethod
    def here(cls) -> Origin:
        return cls(socket.gethostname(), os.getpid())


def _make_run(runner: Runner, run: Run, origin: Origin, wanted: Wanted) -> Outcome:
    """Make a run on a worker. A function gets a child process, unless the worker is a thread of the calibration."""
    if not wanted():
        raise Abandoned
    needs_child = runner.isolate and origin != Origin.here()
    return (call_in_child if needs_child else call_here)(runner, run, wanted)


class Workers(ABC):
    """Serves one batch, with a future for each run. Trouble with the workers themselves is a ``RuntimeError``."""

    patience = 10.0
    """Seconds for which stopping waits for the workers' last results."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._runs: dict[Any, Run] = {}

    @abstractmethod
    def _submit(self, run: Run) -> Any:
        """Hand over the run, and return its future."""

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
        """Say why a future has no outcome. ``error`` is None if it was cancelled."""

    @property
    def busy(self) -> bool:
        """Whether a run was started and has not been collected."""
        return bool(self._runs)

    def start(self, run: Run) -> None:
        try:
            self._runs[self._submit(run)] = run
        except Exception as error:
            raise RuntimeError(f"{self._explain(error)} {_RESUME}") from error

    def collect(self) -> Iterator[tuple[Run, Outcome]]:
        """Yield the runs that have ended, or wait briefly if none has. Any error is raised after them."""
        errors: list[BaseException | None] = []
        yield from self._ended(errors)
        if errors:
            raise RuntimeError(f"{self._explain(errors[0])} {_RESUME}") from errors[0]
        self._check()

    def stop(self) -> Iterator[tuple[Run, Outcome]]:
        """End all the work that can be ended, and yield the runs that end by themselves meanwhile."""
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

    def _ended(self, errors: list[BaseException | None]) -> Iterator[tuple[Run, Outcome]]:
        """Yield the outcomes that have arrived. What went wrong with other futures is added to ``errors``."""
        done = [future for future in self._runs if future.done()]
        if not done:
            time.sleep(_POLL)
        for future in done:
            run = self._runs.pop(future)
            if future.cancelled():
                errors.append(None)
                continue
            try:
                error = future.exception(_FETCH)
                outcome = future.result(_FETCH) if error is None else None
            except Exception as lost:
                error, outcome = lost, None
            if outcome is None:
                errors.append(error)
            else:
                yield run, outcome


@dataclass(frozen=True)
class _StopFile:
    """How a worker knows that its run is wanted: the calibration lives, and has not made the file ``stop``.

    A pool's workers survive the calibration, and an executor has no way to reach a call that has begun.
    """

    origin: Origin
    stop: Path

    def __call__(self) -> bool:
        if self.origin.host != Origin.here().host:
            return True
        return is_alive(self.origin.pid) and not self.stop.exists()


class PoolWorkers(Workers):
    """Makes runs with a ``concurrent.futures`` executor, such as a pool of threads or of processes."""

    def __init__(self, runner: Runner, executor: Executor) -> None:
        super().__init__(runner)
        self._executor = executor
        self._wanted = _StopFile(Origin.here(), Path(tempfile.gettempdir(), f"torchppk-stop-{uuid.uuid4().hex}"))
        if isinstance(executor, ThreadPoolExecutor):  # nothing can stop a thread, so its work may as well be kept
            self.patience = math.inf

    def _submit(self, run: Run) -> Future[Outcome]:
        return self._executor.submit(_make_run, self._runner, run, self._wanted.origin, self._wanted)

    def _withdraw(self) -> None:
        # Python 3.11's process pool trips over a cancelled future if it then breaks, as when a whole job is signalled.
        # Its workers see the file, and pass over their runs.
        if not isinstance(self._executor, ProcessPoolExecutor):
            for future in self._runs:
                future.cancel()
        self._wanted.stop.touch()

    def _release(self) -> None:
        if not self._runs:  # or else some worker has yet to see it
            self._wanted.stop.unlink(missing_ok=True)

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


_ANSWER = 10.0  # seconds in which a scheduler that is there answers
_COUNT_EVERY = 2.0  # seconds between counts of the workers
_EMPTY_LIMIT = 30.0  # seconds without a worker, and with none asked for: long enough for one to restart

_withdrawn: set[str] = set()
"""On a worker, this holds the batches whose runs are no longer wanted."""


def _distributed() -> Any:
    return require("distributed", "dask", "Sending runs to a cluster")


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Open a client of the scheduler that is running at ``address``."""
    try:
        client = _distributed().Client(address, timeout=_ANSWER, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        yield client


def _withdraw(batch: str) -> None:
    _withdrawn.add(batch)


def _make_run_on_cluster(runner: Runner, run: Run, origin: Origin, batch: str) -> Outcome:
    worker = _distributed().get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def wanted() -> bool:
        # Dask marks the tasks of a client that has gone as cancelled, but lets them run on.
        return batch not in _withdrawn and task.state != "cancelled"

    return _make_run(runner, run, origin, wanted)


class ClusterWorkers(Workers):
    """Makes runs on Dask, through the client behind ``executor``, whose own futures hang when the client closes."""

    def __init__(self, runner: Runner, executor: Any) -> None:
        super().__init__(runner)
        self._client = executor._client
        self._options = {**executor._kwargs, "pure": False}
        self._batch = uuid.uuid4().hex
        self._counted_at = self._had_workers_at = time.monotonic()
        self._empty = False

    def _submit(self, run: Run) -> Any:
        return self._client.submit(_make_run_on_cluster, self._runner, run, Origin.here(), self._batch, **self._options)

    def _withdraw(self) -> None:
        reached = None
        if self._client.status == "running":
            with suppress(Exception):  # releasing the futures stops the runs too, but keeps none of their results
                reached = self._client.run(_withdraw, self._batch)
        if not reached:
            self._release()

    def _release(self) -> None:
        for future in self._runs:
            future.release()
        self._runs.clear()

    def _check(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise RuntimeError(f"{self._explain(None)} {_RESUME}")
        now = time.monotonic()
        if now < self._counted_at + _COUNT_EVERY:
            return
        self._counted_at = now
        if self._count_workers():
            self._had_workers_at, self._empty = now, False
            return
        if not self._empty:
            notify("The Dask cluster has no workers, or does not answer. Waiting for one to join.")
            self._empty = True
        if now > self._had_workers_at + _EMPTY_LIMIT and not self._workers_are_coming():
            raise RuntimeError(
                f"The Dask cluster has had no workers for {_EMPTY_LIMIT:g} s. Start some; if they are in a queue, "
                f"call client.wait_for_workers(1) first. {_RESUME}"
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


# Until one run has shown how a function wants to be called, each run may cost two calls. So the first goes alone,
# but for no more than these seconds: a wrong guess fails early, and a long run must not keep the workers idle.
_HEAD_START = 10.0

Record = Callable[[Run, Outcome], None]


def make_runs(runner: Runner, runs: Sequence[Run], executor: Any, record: Record) -> None:
    """Give each run to ``record`` as it ends.

    Once the work is being stopped, a failure may be the stop's doing. It is not recorded, so its run stays planned.
    """
    interrupts = Interrupts()

    def keep(run: Run, outcome: Outcome) -> None:
        if isinstance(outcome, Output):
            runner.learn(outcome)
        if isinstance(outcome, Output) or interrupts.none_received():
            record(run, outcome)

    with interrupts:
        if executor is None:
            _make_in_turn(runner, deque(runs), keep, interrupts)
            return
        is_dask = type(executor).__module__.startswith("distributed.") and hasattr(executor, "_client")
        workers = ClusterWorkers(runner, executor) if is_dask else PoolWorkers(runner, executor)
        try:
            _keep_busy(workers, runner, deque(runs), keep, interrupts)
        finally:
            for run, outcome in workers.stop():
                if isinstance(outcome, Output):
                    record(run, outcome)


def _make_in_turn(runner: Runner, waiting: deque[Run], record: Record, interrupts: Interrupts) -> None:
    """Make the runs one by one, in the calibration's own thread."""
    while waiting and interrupts.none_received():
        run = waiting.popleft()
        with nullcontext() if runner.own_process else interrupts.at_once():
            outcome = runner(run, interrupts.none_received)
        record(run, outcome)


def _keep_busy(workers: Workers, runner: Runner, waiting: deque[Run], record: Record, interrupts: Interrupts) -> None:
    head_start_ends = time.monotonic() + _HEAD_START
    while (waiting or workers.busy) and interrupts.none_received():
        one_at_a_time = not runner.settled and time.monotonic() < head_start_ends
        while waiting and not (one_at_a_time and workers.busy):
            workers.start(waiting.popleft())
        for run, outcome in workers.collect():
            record(run, outcome)
