"""A program as a solver, with a folder for each run."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

import numpy as np

from torchppk_emulators.shared.codings import Coding, Labels, Times

from ..layout import Layout
from ..outcomes import Abandoned, Failure, Outcome, Output, Run, Wanted
from ..processes.command import STDOUT, last_line
from ..program import Program
from .base import always
from .deck import placeholders
from .results import numbers_in, read_output

__all__ = ["ProgramSolver"]


class ProgramSolver:
    """The runs' folders are made in ``home``. Only those of failed runs stay."""

    own_process = True
    settled = True

    def __init__(self, program: Program, layout: Layout, free: list[str], home: Path) -> None:
        """``free`` names the parameters that vary."""
        for name in layout.along_names:
            if name in placeholders(program.arguments):
                raise ValueError(f"One run gives all values of {name}, so the program cannot be told {{{name}}}.")
        program.check(layout.inputs, free)
        self.program, self.layout, self.home = program, layout, home
        self.description = program._description

    def __call__(self, run: Run, wanted: Wanted = always) -> Outcome:
        folder = self._new_folder()
        outcome: Outcome | None = None
        try:
            outcome = self.layout.judge(self._make(run, folder, wanted), str(folder))
        except Abandoned:
            raise
        except Exception as error:
            outcome = Failure.of(error, str(folder))
        finally:
            if not isinstance(outcome, Failure):
                shutil.rmtree(folder, ignore_errors=True)
        return outcome

    def learn(self, output: Output) -> None:
        """There is only one way to call a program."""

    def doubts(self) -> list[str]:
        layout = self.layout
        varying = [layout.controls[i] for i in layout.fixed if layout.axes[i].low < layout.axes[i].high]
        return [
            f"The program is never told the control {name!r}, so its output cannot depend on it. If it should, add "
            f"the placeholder {{{name}}}."
            for name in varying
            if not self.program._is_told(name)
        ]

    def _new_folder(self) -> Path:
        try:
            self.home.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="run-", dir=self.home))
        except OSError:  # a worker on another machine may not reach the journal's folder
            return Path(tempfile.mkdtemp(prefix="torchppk-run-"))

    def _make(self, run: Run, folder: Path, wanted: Wanted) -> Output:
        program, layout = self.program, self.layout
        values: dict[str, float | str] = dict(zip(layout.inputs, run, strict=True))
        for place, number in zip(layout.fixed, run, strict=False):
            values[layout.controls[place]] = _as_given(number, layout.codings[place])
        if type(program).run is not Program.run and not layout.along:  # a subclass that reads its own output
            return Output(np.array(program.run(values), float).reshape(-1))
        program._execute(values, folder, wanted)
        if program.output or layout.along:
            return read_output(folder / (program.output or STDOUT), layout)
        return Output(np.array(numbers_in(last_line(folder / STDOUT))))


def _as_given(number: float, coding: Coding) -> float | str:
    """A program knows a level by its label and a date by the calendar, not by our numbers for them."""
    is_date = isinstance(coding, Times) and coding.origin is not None
    return coding.text(number) if is_date or isinstance(coding, Labels) else number
