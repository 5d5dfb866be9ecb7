"""``torchppk predict``: load a saved fit, and write its predictions at a table of settings."""

from __future__ import annotations

import warnings
from argparse import Namespace

import pandas as pd

from torchppk_emulators import CalibrationWarning

from ..files.cells import listing
from ..files.headers import ColumnNaming
from ..files.tables import read_table
from ..fit import Fit
from ..loading import load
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
            inputs = fit._inputs()
        except ValueError as error:
            raise ValueError(f"{error} Here, give the simulator as --simulator FILE.py:NAME.") from None
        columns = fit._prediction_table(_settings(arguments, *inputs), arguments.level)
    for warning in caught:
        if warning.category is CalibrationWarning:
            say(f"Warning: {warning.message}")
    emit_table(columns, arguments.out)


def _settings(arguments: Namespace, controls: list[str], labels: list[str], is_series: bool) -> pd.DataFrame | None:
    """Read the ``controls``, and the columns of ``labels``, in which an empty cell means a new specimen."""
    wanted = controls + labels
    if not wanted:
        if arguments.settings:
            raise ValueError(f"The fit has no controls, so it takes no table. Leave out {arguments.settings}.")
        return None
    if not arguments.settings:
        raise ValueError(f"Give a table of settings, with the columns {', '.join(wanted)}.")
    table = read_table(arguments.settings, wanted, ColumnNaming(names=arguments.columns), file_conventions(arguments))
    x = pd.DataFrame({name: table.labels(name) if name in labels else table.values(name) for name in wanted})
    gaps = x[controls].isna().any(axis=1).to_numpy()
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
