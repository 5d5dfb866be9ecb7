"""A simulator with a budget of runs, and the making of those runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from os import PathLike
from typing import Any

import numpy as np
import torch

from torchppk_emulators.emulator import MAX_RUNS

from .journal import Run
from .program import Program

__all__ = ["Expensive", "Runner"]

Outcome = list[float] | str
"""A run's outputs, or why it failed."""


class Expensive:
    """A simulator that may be run only ``budget`` times. Give it to :func:`calibrate`.

    One run is one setting of the controls at one θ. Half the budget goes on a space-filling design, and the
    rest where it most reduces the uncertainty of θ. The same call resumes from the journal.

    Args:
        simulator: ``simulator(x, theta)``, which gets one row of x at a time, or a :class:`Program`.
        budget: The number of runs, the failed ones and those in the journal included.
        journal: The file to which each run is written as it ends.
        executor: A ``concurrent.futures`` executor or a Dask client. By default runs are made one by one.
        batch: How many further runs are chosen at a time. Make it at least the number of workers.
        initial: The size of the space-filling design. ``initial=budget`` makes it the only one.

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
    ) -> None:
        if not (callable(simulator) or isinstance(simulator, Program)):
            raise TypeError(f"simulator must be a function or a Program, not {type(simulator).__name__}.")
        limits = {"budget": (budget, 6, MAX_RUNS), "batch": (batch, 1, budget), "initial": (initial, 4, budget)}
        for name, (value, least, most) in limits.items():
            if (value is not None or name == "budget") and value not in range(least, most + 1):
                raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures executor, not {type(executor).__name__}.")
        self.simulator, self.budget, self.journal = simulator, int(budget), journal
        self.executor: Executor | None = executor
        self.initial = int(initial or max(4, budget // 2))
        self.batch = int(batch or max(2, -(-(budget - self.initial) // 6)))


class Runner:
    """Makes runs whose entries are ``names``, of which the first ``controls`` are controls."""

    def __init__(self, simulator: Any, names: Sequence[str], controls: int, outputs: int) -> None:
        self.simulator, self.names, self.controls, self.outputs = simulator, list(names), controls, outputs
        code = getattr(inspect.unwrap(getattr(simulator, "func", simulator)), "__code__", None)
        self.tensors = isinstance(simulator, torch.nn.Module) or "torch" in getattr(code, "co_names", ())
        """Whether the function is first tried on tensors, or on arrays."""

    @property
    def description(self) -> str:
        if isinstance(self.simulator, Program):
            return " ".join(self.simulator.arguments)
        return getattr(self.simulator, "__qualname__", type(self.simulator).__qualname__)

    def _call(self, run: Run, tensors: bool) -> Any:
        x, theta = np.array([run[: self.controls]]), np.array(run[self.controls :])
        if not tensors:
            return self.simulator(x, theta)
        weight = next(self.simulator.parameters(), None) if isinstance(self.simulator, torch.nn.Module) else None
        like = torch.from_numpy(x) if weight is None else weight
        with torch.no_grad():
            return self.simulator(torch.from_numpy(x).to(like), torch.from_numpy(theta).to(like))

    def _outputs(self, run: Run) -> Any:
        if isinstance(self.simulator, Program):
            return self.simulator.run(dict(zip(self.names, run, strict=True)))
        try:
            return self._call(run, self.tensors)
        except (TypeError, AttributeError) as error:
            if not any(word in str(error) for word in ("Tensor", "numpy", "ndarray")):
                raise
            outputs = self._call(run, not self.tensors)
            self.tensors = not self.tensors
            return outputs

    def __call__(self, run: Run) -> Outcome:
        try:
            outputs = self._outputs(run)
            values = np.array(outputs.tolist() if hasattr(outputs, "tolist") else outputs, float).reshape(-1)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        if len(values) != self.outputs:
            return f"it gave {len(values)} value(s), but y has {self.outputs} column(s)"
        return values.tolist() if np.isfinite(values).all() else "it returned NaN or an infinite value"

    def each(self, runs: Sequence[Run], executor: Executor | None) -> Generator[tuple[Run, Outcome], None, None]:
        """The runs as they end. If the executor breaks, those that did end come first."""
        if executor is None:
            yield from ((run, self(run)) for run in runs)
            return
        futures, trouble = {executor.submit(self, run): run for run in runs}, None
        try:
            for future in as_completed(futures):
                error = future.exception()
                if error is None:
                    yield futures[future], future.result()
                elif type(error).__name__ == "KilledWorker":  # Dask has tried this run on several workers
                    yield futures[future], "it killed its workers"
                else:
                    trouble = error
        finally:
            for future in futures:
                future.cancel()
        if trouble is not None:
            advice = "A worker died." if isinstance(trouble, BrokenExecutor) else "Can the simulator be pickled?"
            raise RuntimeError(
                f"The executor failed ({type(trouble).__name__}: {trouble}). {advice} The finished runs are in "
                "the journal, and the same call resumes from them."
            ) from trouble
