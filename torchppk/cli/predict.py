"""``torchppk predict``."""

from __future__ import annotations

import warnings
from argparse import Namespace

import numpy as np

from torchppk_emulators import CalibrationWarning

from ..files.tables import read_table
from ..fit import Fit, load
from ..report.output import prediction_columns
from .common import check_target, emit_table, say, users_function

__all__ = ["run"]


def run(arguments: Namespace) -> None:
    if arguments.out:
        check_target(arguments.out, [arguments.fit, arguments.settings])
    with users_function(arguments.simulator) as simulator, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        fit = load(arguments.fit, simulator, device=arguments.device)
        if not isinstance(fit, Fit):
            raise ValueError(f"{arguments.fit} holds an emulator, not a fit. Save a fit with 'calibrate --save'.")
        try:
            controls = fit.loss.problem.data.controls
        except ValueError as error:
            raise ValueError(f"{error} Here, give the simulator as --simulator FILE.py:NAME.") from None
        table = read_table(arguments.settings, controls)
        x = np.stack([table.numbers(name) for name in controls], 1)
        gaps = np.isnan(x).any(1)
        if gaps.all():
            raise ValueError(f"No row of {table.source} has a value for each of {', '.join(controls)}.")
        table.drop(gaps, "that have missing values")
        columns = prediction_columns(fit.loss.problem.data, fit.predict(x[~gaps], arguments.level))
    for sentence in table.notes + [f"Warning: {w.message}" for w in caught if w.category is CalibrationWarning]:
        say(sentence)
    emit_table(columns, arguments.out)
