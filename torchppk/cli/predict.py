"""``torchppk predict``: load a saved fit, and write its predictions at a table of settings."""

from __future__ import annotations

import warnings
from argparse import Namespace

import pandas as pd

from torchppk_emulators import CalibrationWarning

from ..files.cells import listing
from ..files.headers import ColumnNaming
from ..files.tables import read_table
from ..fit import Fit, load
from ..report.output import prediction_columns
from ..simulators.row_policies import WholeSeries
from .console import check_target, emit_table, say
from .inputs import file_conventions
from .user_simulator import users_function

__all__ = ["run"]


def run(arguments: Namespace) -> None:
    if arguments.out:
        check_target(arguments.out, [arguments.fit, arguments.settings, arguments.simulator])
    with users_function(arguments.simulator) as simulator, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        fit = load(arguments.fit, simulator, device=arguments.device)
        if not isinstance(fit, Fit):
            raise ValueError(f"{arguments.fit} holds an emulator, not a fit. Save a fit with 'calibrate --save'.")
        try:
            problem = fit.loss.problem
        except ValueError as error:
            raise ValueError(f"{error} Here, give the simulator as --simulator FILE.py:NAME.") from None
        data, is_series = problem.data, isinstance(problem.simulator.row_policy, WholeSeries)
        x = _settings(arguments, data.controls[: len(data.controls) - data.numbered], is_series)
        columns = prediction_columns(data, fit.predict(x, arguments.level))
    for warning in caught:
        if warning.category is CalibrationWarning:
            say(f"Warning: {warning.message}")
    emit_table(columns, arguments.out)


def _settings(arguments: Namespace, controls: list[str], is_series: bool) -> pd.DataFrame | None:
    if not controls:
        if arguments.settings:
            raise ValueError(f"The fit has no controls, so it takes no table. Leave out {arguments.settings}.")
        return None
    if not arguments.settings:
        raise ValueError(f"Give a table of settings, with the columns {', '.join(controls)}.")
    table = read_table(arguments.settings, controls, ColumnNaming(names=arguments.columns), file_conventions(arguments))
    x = pd.DataFrame({name: table.values(name) for name in controls})
    gaps = x.isna().any(axis=1).to_numpy()
    if gaps.all():
        raise ValueError(f"No row of {table.source} has a value for each of {', '.join(controls)}.")
    if is_series and gaps.any():
        lines = [line for line, is_gap in zip(table.lines, gaps, strict=True) if is_gap]
        raise ValueError(
            f"The simulator is given its rows as one series, so none can be left out, but row {listing(lines)} of "
            f"{table.source} lacks a control. Fill that in."
        )
    table.drop(gaps, "that have missing values")
    for note in table.notes:
        say(note)
    return x[~gaps]
