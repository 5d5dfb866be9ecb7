"""Spending an expensive simulator's budget: a design, an emulator, further runs, and so on."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.shared.arrays import like

from ..estimation.solution import Solution
from ..problem.domain import Axis
from ..problem.specification import Specification
from ..progress import Bar
from .acquisition import next_runs
from .design import place, space_filling
from .expensive import Expensive, Runner
from .journal import Journal, Run
from .program import Program

__all__ = ["Campaign"]

_HOPELESS = 10  # so many failures before any success stop the work


def _covering(axis: Axis, values: Tensor) -> Axis:
    """The emulator must serve the measured settings as well as the domain."""
    levels = {*axis.levels, *values.unique().tolist()}
    return Axis(min(axis.low, *levels), max(axis.high, *levels), tuple(sorted(levels)) if axis.levels else ())


class Campaign:
    """The runs for one calibration. Its journal is checked before the first run is made."""

    def __init__(self, expensive: Expensive, specification: Specification) -> None:
        self.expensive, self.space, self.seed = expensive, specification.space, specification.seed
        data, axes = specification.data, specification.domain.axes
        self.axes = [_covering(axis, column) for axis, column in zip(axes, data.settings.T, strict=True)]
        names = data.controls + self.space.names
        if isinstance(expensive.simulator, Program):
            expensive.simulator.check(names, self.space.free_names)
        self.runner = Runner(expensive.simulator, names, len(axes), len(data.names))
        self.journal = Journal(expensive.journal, names, len(data.names), self.runner.description)
        if not self.journal.finished:  # nothing has ever worked, so the user may have mended the simulator
            self.journal.plan(list(self.journal.failed))
        self.resumed = len(self.journal.finished) + len(self.journal.failed)

    @property
    def _left(self) -> int:
        return self.expensive.budget - len(self.journal.finished) - len(self.journal.failed)

    def _tensor(self, runs: Iterable[Run]) -> Tensor:
        return like(list(runs), self.space.low).view(-1, len(self.runner.names))

    def _refuse(self) -> ValueError:
        journal = self.journal
        return ValueError(
            f"Only {len(journal.finished)} run(s) of the simulator worked and {len(journal.failed)} failed, the "
            f"first because of: {next(iter(journal.failed.values()), 'nothing')}. See {journal.path}."
        )

    def _make(self, bar: Bar) -> None:
        journal = self.journal
        with closing(self.runner.each(journal.pending[: self._left], self.expensive.executor)) as outcomes:
            for run, outcome in outcomes:
                journal.record(run, outcome)
                bar.update()
                if len(journal.failed) >= _HOPELESS and not journal.finished:
                    raise self._refuse()

    def _emulators(self) -> list[GPEmulator]:
        if len(self.journal.finished) < 4:
            raise self._refuse()
        order = sorted(self.journal.finished)  # so that the result does not depend on which run ended first
        runs, d = self._tensor(order), len(self.axes)
        outputs = like([self.journal.finished[run] for run in order], runs)
        log = [i for i, (_, _, logarithmic) in enumerate(self.space.entries) if logarithmic]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # the fit repeats any doubt that remains
            return [GPEmulator.fit(runs[:, :d], runs[:, d:], column, log=log) for column in outputs.T]

    def _choose(self, solve: Callable[[list[GPEmulator]], Solution]) -> list[Run]:
        journal, expensive = self.journal, self.expensive
        rng = np.random.default_rng([self.seed, len(journal.planned)])
        count, runs = min(expensive.batch, self._left), self._tensor([])
        if len(journal.planned) < expensive.initial:
            count, runs = (
                expensive.initial - len(journal.planned),
                space_filling(expensive.initial, self.axes, self.space, self.seed),
            )
        elif len(journal.finished) >= 4:
            finished, failed = self._tensor(sorted(journal.finished)), self._tensor(sorted(journal.failed))
            runs = next_runs(solve(self._emulators()), self.axes, finished, failed, count, rng)
        spare = place(rng.random((count, len(self.axes) + self.space.size)), self.axes, self.space)
        return [run for run in map(tuple, torch.cat([runs, spare]).tolist()) if run not in journal.planned][:count]

    def spend(self, solve: Callable[[list[GPEmulator]], Solution], progress: bool) -> list[GPEmulator]:
        """Make the runs that are left, and return an emulator for each response."""
        with Bar("Running the simulator", self._left, progress) as bar:
            while self._left > 0:
                if not self.journal.pending:
                    self.journal.plan(self._choose(solve))
                self._make(bar)
        return self._emulators()

    def counts(self) -> dict[str, int]:
        return {"finished": len(self.journal.finished), "failed": len(self.journal.failed), "resumed": self.resumed}

    def doubts(self) -> list[str]:
        journal, sentences = self.journal, []
        if journal.failed:
            sentences.append(
                f"{len(journal.failed)} of {len(journal.failed) + len(journal.finished)} simulator runs failed and "
                f"were left out, the first because of: {next(iter(journal.failed.values()))[:200]}. The journal "
                "lists them; check that the answer cannot lie among them."
            )
        if self.resumed and journal.simulator != self.runner.description:
            sentences.append(
                f"The journal was begun with the simulator {journal.simulator!r}, not {self.runner.description!r}. "
                "If their outputs differ, start a new journal."
            )
        return sentences
