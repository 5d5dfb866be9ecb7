"""Spending an expensive simulator's budget.

A space-filling design comes first. Then, in turns, emulators are fitted to the finished runs, a calibration is made
with them, and its posterior chooses the next batch. Every run goes through the journal, so the work can be resumed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.run_tables import FEWEST_RUNS
from torchppk_emulators.shared.arrays import like

from ..inference.estimate import Solution
from ..problem.specification import Specification
from ..progress import Bar
from .acquisition import next_runs, place, space_filling
from .expensive import Expensive
from .function_runner import FunctionRunner
from .journal import Journal, sole_use
from .program import Program, ProgramRunner
from .runs import Outcome, Run, Runner, on_one_grid, read_layout
from .workers import make_runs, notify

__all__ = ["Campaign"]


_MOST_FAILURES = 10  # so many failures before any success stop the work
_QUOTED = 200  # characters of a failure's reason in a warning; the journal has the rest

Solve = Callable[[list[GPEmulator]], Solution]


class Campaign:
    """The runs for one calibration. All that can be checked is checked before the first run is made."""

    journal: Journal
    resumed: int
    """How many runs had ended before this calibration."""

    def __init__(self, expensive: Expensive, specification: Specification) -> None:
        self.expensive, self.space, self.seed = expensive, specification.space, specification.seed
        self.layout = read_layout(specification, expensive.along, not isinstance(expensive.simulator, Program))
        self.path = Path(expensive.journal).absolute()  # a simulator may change the working folder
        self.folders = self.path.with_name(f"{self.path.name}.runs")
        self.runner: Runner
        if isinstance(expensive.simulator, Program):
            self.runner = ProgramRunner(expensive.simulator, self.layout, self.space.free_names, self.folders)
        else:
            self.runner = FunctionRunner(expensive.simulator, self.layout, specification.placement, expensive.isolate)

    def spend(self, solve: Solve, progress: bool) -> list[GPEmulator]:
        """Make the runs that are left, and return their emulators. ``solve`` calibrates with such emulators."""
        with sole_use(self.path):
            self._open_journal()
            with Bar("Running the simulator", self._left, progress) as bar:
                while self._left > 0:
                    if not self.journal.pending:
                        self.journal.plan(self._choose(solve))
                    runs = self.journal.pending[: self._left]
                    make_runs(self.runner, runs, self.expensive.executor, partial(self._record, bar))
            with suppress(OSError):  # it holds failed runs, or was never made
                self.folders.rmdir()
        return self._emulators()

    def counts(self) -> dict[str, int]:
        return {"finished": len(self.journal.finished), "failed": len(self.journal.failed), "resumed": self.resumed}

    def doubts(self) -> list[str]:
        journal, sentences = self.journal, self.runner.doubts()
        if journal.failed:
            sentences.append(
                f"{len(journal.failed)} of {journal.ended} simulator runs failed and were left out, the first because "
                f"of: {self._first_reason()[:_QUOTED]}. The journal lists them; check that the answer cannot lie "
                "among them."
            )
        if self.resumed and journal.simulator != self.runner.description:
            sentences.append(
                f"The journal was begun with the simulator {journal.simulator!r}, not {self.runner.description!r}. "
                "If their outputs differ, start a new journal."
            )
        return sentences

    @property
    def _left(self) -> int:
        return self.expensive.budget - self.journal.ended

    def _open_journal(self) -> None:
        self.journal = journal = Journal(self.path, self.layout, self.runner.description)
        for output in journal.finished.values():
            shortfall = None if output.grid is None else self.layout.shortfall(output.grid)
            if shortfall:
                raise ValueError(f"A run in the journal {self.path} does not serve: {shortfall}. Name another file.")
        if not journal.finished:  # nothing has ever worked, so the user may have mended the simulator
            journal.plan(list(journal.failed))
        self.resumed = journal.ended
        if self._left > 0:
            for sentence in self.runner.doubts():  # now, before the budget is spent
                notify(sentence)

    def _record(self, bar: Bar, run: Run, outcome: Outcome) -> None:
        self.journal.record(run, outcome)
        bar.update()
        if len(self.journal.failed) >= _MOST_FAILURES and not self.journal.finished:
            raise self._too_few()

    def _first_reason(self) -> str:
        return next((failure.reason for failure in self.journal.failed.values()), "nothing")

    def _too_few(self) -> ValueError:
        journal = self.journal
        return ValueError(
            f"Only {len(journal.finished)} run(s) of the simulator worked and {len(journal.failed)} failed, the "
            f"first because of: {self._first_reason()}. See {journal.path}."
        )

    def _emulators(self, warp: bool | None = None) -> list[GPEmulator]:
        """Fit an emulator for each response. With no controls one serves them all, so that their errors may covary."""
        finished, layout, space = self.journal.finished, self.layout, self.space
        if len(finished) < FEWEST_RUNS:
            raise self._too_few()
        order = sorted(finished)  # so that the result does not depend on which run ended first
        outputs = [finished[run] for run in order]
        x, theta = np.hsplit(np.array(order), [len(layout.fixed)])
        log = [i for i, (_, _, logarithmic) in enumerate(space.entries) if logarithmic]
        fit = partial(GPEmulator.fit, log=log, warp=warp, device=space.low.device)
        with warnings.catch_warnings():  # the final calibration repeats any warning that remains
            warnings.simplefilter("ignore", CalibrationWarning)
            if not layout.along:
                values = np.stack([output.values for output in outputs])
                if not layout.controls:
                    return [fit(None, theta, values)]
                return [fit(x, theta, column, along=False) for column in values.T]
            # The inputs are named, since the grid's controls come last in an emulator but anywhere in the problem.
            grid, values = on_one_grid(outputs)
            controls = pd.DataFrame(x, columns=[layout.controls[i] for i in layout.fixed]) if layout.fixed else None
            parameters = pd.DataFrame(theta, columns=layout.parameters)
            along = pd.DataFrame(grid, columns=layout.along_names)
            return [fit(controls, parameters, curves, along=along) for curves in np.moveaxis(values, -1, 0)]

    def _choose(self, solve: Solve) -> list[Run]:
        """Choose the design, or a batch of further runs. Random runs make up the number if too few are chosen."""
        journal, expensive, axes = self.journal, self.expensive, self.layout.fixed_axes
        rng = np.random.default_rng([self.seed, len(journal.planned)])
        count, chosen = min(expensive.batch, self._left), []
        if len(journal.planned) < expensive.initial:
            count = expensive.initial - len(journal.planned)
            chosen = space_filling(expensive.initial, axes, self.space, self.seed).tolist()
        elif len(journal.finished) >= FEWEST_RUNS:
            finished, failed = self._tensor(journal.finished), self._tensor(journal.failed)
            # The warped kernel would trust distant runs to tell of θ*, so the Matérn kernel chooses where to run.
            chosen = next_runs(solve(self._emulators(warp=False)), self.layout, finished, failed, count, rng).tolist()
        spare = place(rng.random((count, len(axes) + self.space.size)), axes, self.space).tolist()
        new = [run for run in map(tuple, chosen + spare) if run not in journal.planned]
        return new[:count]

    def _tensor(self, runs: Iterable[Run]) -> Tensor:
        return like(sorted(runs), self.space.low).view(-1, len(self.layout.inputs))
