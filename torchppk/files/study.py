"""The user's tables as the arguments of a calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .roles import Choices, assign_roles
from .tables import Table

__all__ = ["Study", "arrange"]


@dataclass
class Study:
    """The index of each data frame holds the rows' lines in their file."""

    x: pd.DataFrame
    """It may have no columns."""
    y: pd.DataFrame
    sd: np.ndarray | None
    groups: pd.Series | None
    runs: pd.DataFrame | None
    """The controls, the parameters and, unless they stand in another file, the responses."""
    parameters: list[str]
    roles: dict[str, str]
    notes: list[str]
    all_lines: list[int]
    """Of the measurements, before any was left out."""
    whole: Study | None = None
    """If there are no runs: the same with its incomplete rows, which a simulator with a memory needs."""

    def without(self, lines: list[int]) -> Study:
        """The same study, less the measurements on these lines of the file."""
        kept = ~self.y.index.isin(lines)
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            sd=None if self.sd is None else self.sd[kept],
            groups=None if self.groups is None else self.groups[kept],
            notes=list(self.notes),
        )


def arrange(measured: Table, runs: Table | None, choices: Choices) -> Study:
    all_lines = list(measured.lines)
    roles = assign_roles(measured, runs, choices)
    stated = [measured.find(name) for name in choices.controls]
    controls = list(dict.fromkeys(stated + [name for name, role in roles.items() if role == "control"]))
    parameters = [name for name, role in roles.items() if role == "parameter"]
    responses = [measured.find(name) for name in choices.responses]
    errors = [measured.find(name) for name in choices.noise]
    if len(set(responses)) < len(responses) or len(errors) not in (0, 1, len(responses)):
        raise ValueError("Name each response once, and give --noise once, or once for each response.")
    groups = [] if choices.groups is None else [measured.find(choices.groups)]
    inputs = {name: measured.labels(name) for name in groups} | {name: measured.values(name) for name in controls}
    frame = _as_frame(measured, inputs, responses, errors)
    if groups:  # a measurement that has no group counts as little as one that has no error
        frame.loc[frame[groups[0]].isna(), responses] = np.nan

    def study_of(rows: pd.DataFrame, notes: list[str]) -> Study:
        return Study(
            x=rows[controls],
            y=rows[responses],
            sd=rows[errors].to_numpy() if errors else None,
            groups=rows[groups[0]] if groups else None,
            runs=None,
            parameters=parameters,
            roles=roles,
            notes=notes,
            all_lines=all_lines,
        )

    whole = study_of(frame, list(measured.notes))
    study = study_of(_usable_rows(measured, frame, list(inputs), responses), measured.notes)
    if runs is None:
        return replace(study, whole=whole)
    inputs = {name: runs.values(name) for name in controls if name in runs.columns}
    inputs |= {name: pd.Series(runs.numbers(name)) for name in parameters}
    outputs = [] if choices.separate_outputs else responses
    design = _usable_rows(runs, _as_frame(runs, inputs, outputs, []), list(inputs), outputs)
    return replace(study, runs=design, notes=measured.notes + runs.notes)


def _as_frame(table: Table, inputs: dict[str, pd.Series], responses: list[str], errors: list[str]) -> pd.DataFrame:
    """Every row of the table. A response whose error is missing is missing too."""
    frame = pd.DataFrame(inputs | {name: table.numbers(name) for name in responses + errors})
    frame.index = pd.Index(table.lines)
    for response, error in zip(responses, errors * len(responses), strict=False):
        frame.loc[frame[error].isna(), response] = np.nan
    return frame


def _usable_rows(table: Table, frame: pd.DataFrame, inputs: list[str], responses: list[str]) -> pd.DataFrame:
    """Those with every input, and at least one response."""
    gaps = frame[inputs].isna().any(axis=1).to_numpy()
    if responses:
        gaps = gaps | frame[responses].isna().all(axis=1).to_numpy()
    if gaps.all():
        empty = [name for name in frame if frame[name].isna().all()] or list(frame)
        raise ValueError(f"No row of {table.source} is complete: values of {', '.join(empty)} are missing.")
    table.drop(gaps, "that have missing values")
    return frame[~gaps]
