"""A simulator with a budget of runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from torchppk_emulators.run_tables import FEWEST_RUNS, MAX_RUNS

from .program import Program
from .runs import read_along

__all__ = ["Expensive"]

_SMALLEST_BATCH = 2
_ROUNDS = 6  # batches of further runs, by default: each costs a calibration, and more of them gain little


class Expensive:
    """A simulator that may be run only ``budget`` times. Give it to :func:`calibrate`.

    One run is one setting of the controls at one θ, or with ``along`` a whole curve. Half the budget goes on a
    space-filling design, and the rest where it most reduces the uncertainty of θ. The same call resumes from the
    journal.

    Args:
        simulator: ``simulator(x, theta)``, which gets one run's rows of x at a time, or a :class:`Program`.
        budget: The number of runs, the failed ones and those in the journal included.
        journal: The file to which each run is written as it ends.
        executor: A ``concurrent.futures`` executor or a Dask client. By default runs are made one by one.
        batch: How many further runs are chosen at a time. Make it at least the number of workers.
        initial: The size of the space-filling design. ``initial=budget`` makes it the only one.
        along: The control along which one run gives the whole curve, or a list of them for a field. A dict also
            gives the points at which a function is asked for it, as in ``{"t": times}``.
        isolate: In a pool of processes or on Dask, a function runs in a child of each worker, so that a crash fails
            only that run. ``False`` runs it in the worker itself.

    Example:
        >>> fit = calibrate(Expensive(solver, budget=60, journal="runs.jsonl"), x, y, bounds)
    """

    def __init__(
        self,
        simulator: Callable[[Any, Any], Any] | Program,
        budget: int,
        journal: str | PathLike[str],
        *,
        executor: Any = None,
        batch: int | None = None,
        initial: int | None = None,
        along: Any = None,
        isolate: bool = True,
    ) -> None:
        if not (callable(simulator) or isinstance(simulator, Program)):
            raise TypeError(f"simulator must be a function or a Program, not {type(simulator).__name__}.")
        self.simulator, self.journal = simulator, journal
        self.budget = _count(budget, "budget", FEWEST_RUNS + _SMALLEST_BATCH, MAX_RUNS)
        self.initial = max(FEWEST_RUNS, self.budget // 2)
        if initial is not None:
            self.initial = _count(initial, "initial", FEWEST_RUNS, self.budget)
        self.batch = max(_SMALLEST_BATCH, math.ceil((self.budget - self.initial) / _ROUNDS))
        if batch is not None:
            self.batch = _count(batch, "batch", 1, self.budget)
        self.executor = _read_executor(executor)
        self.along, self.isolate = along, isolate
        gives_points = any(points is not None for points in read_along(along).values())
        if gives_points and isinstance(simulator, Program):
            raise ValueError("A Program's table gives its own points, so along must hold names alone.")


def _count(value: Any, name: str, least: int, most: int) -> int:
    if value not in range(least, most + 1):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def _read_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {type(executor).__name__}.")
    return executor
