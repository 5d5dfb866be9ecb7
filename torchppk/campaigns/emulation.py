"""Emulators of the runs that have finished."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchppk_emulators import CalibrationWarning, GPEmulator

from ..problem.parameters import ParameterSpace
from .grids import on_one_grid
from .layout import Layout
from .outcomes import Output, Run

__all__ = ["emulate"]


def emulate(finished: Mapping[Run, Output], layout: Layout, space: ParameterSpace) -> list[GPEmulator]:
    """One emulator for each response. With no controls one serves them all, and knows how their errors go together."""
    order = sorted(finished)  # so that the result does not depend on which run ended first
    outputs = [finished[run] for run in order]
    x, theta = np.hsplit(np.array(order), [len(layout.fixed)])
    log = [i for i, (_, _, logarithmic) in enumerate(space.entries) if logarithmic]
    options: dict[str, Any] = {"log": log, "device": space.low.device}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)  # the fit repeats any doubt that remains
        if layout.along:
            return _of_curves(x, theta, outputs, layout, options)
        values = np.stack([output.values for output in outputs])
        if not layout.controls:
            return [GPEmulator.fit(None, theta, values, **options)]
        return [GPEmulator.fit(x, theta, column, along=False, **options) for column in values.T]


def _of_curves(
    x: np.ndarray, theta: np.ndarray, outputs: list[Output], layout: Layout, options: dict[str, Any]
) -> list[GPEmulator]:
    """Their inputs have names, since the grid's controls come last in an emulator but anywhere in the problem."""
    grid, values = on_one_grid(outputs)
    controls = pd.DataFrame(x, columns=[layout.controls[i] for i in layout.fixed]) if layout.fixed else None
    parameters = pd.DataFrame(theta, columns=layout.parameters)
    along = pd.DataFrame(grid, columns=layout.along_names)
    by_response = np.moveaxis(values, -1, 0)
    return [GPEmulator.fit(controls, parameters, curves, along=along, **options) for curves in by_response]
