"""The user's tables as the arguments of a calibration."""

from __future__ import annotations

from dataclasses import dataclass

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
    field = _usable_rows(measured, inputs, responses, errors)
    design = None
    if runs is not None:
        inputs = {name: runs.values(name) for name in controls if name in runs.columns}
        inputs |= {name: pd.Series(runs.numbers(name)) for name in parameters}
        design = _usable_rows(runs, inputs, [] if choices.separate_outputs else responses, [])
    return Study(
        x=field[controls],
        y=field[responses],
        sd=field[errors].to_numpy() if errors else None,
        groups=field[groups[0]] if groups else None,
        runs=design,
        parameters=parameters,
        roles=roles,
        notes=measured.notes + (runs.notes if runs else []),
        all_lines=all_lines,
    )


def _usable_rows(table: Table, inputs: dict[str, pd.Series], responses: list[str], errors: list[str]) -> pd.DataFrame:
    """Those with every input, and at least one response with its error."""
    frame = pd.DataFrame(inputs | {name: table.numbers(name) for name in responses + errors})
    frame.index = pd.Index(table.lines)
    for response, error in zip(responses, errors * len(responses), strict=False):
        frame.loc[frame[error].isna(), response] = np.nan
    gaps = frame[list(inputs)].isna().any(axis=1).to_numpy()
    if responses:
        gaps = gaps | frame[responses].isna().all(axis=1).to_numpy()
    if gaps.all():
        empty = [name for name in frame if frame[name].isna().all()] or list(frame)
        raise ValueError(f"No row of {table.source} is complete: values of {', '.join(empty)} are missing.")
    table.drop(gaps, "that have missing values")
    return frame[~gaps]
