"""Curves that each have their own steps, as an adaptive solver leaves them, put on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import PchipInterpolator

from .shared.arrays import as_tensor

__all__ = ["interpolate_curve", "is_one_for_each_run", "read_curves", "resample"]

_MOST_NUMBERS = 4_000_000  # on a new grid, for all the runs: finer ones cost more to fit than they add
_FEWEST_POINTS = 500  # that are kept of so many steps, however many runs there are
_SHARED_STEPS = 2  # times the longest run's steps: if the runs have no more between them, all are kept
_ROUNDING = 1e-6  # of the grid's range: a run whose clock falls short by less has reached the end


def is_one_for_each_run(steps: Any) -> bool:
    """Say whether ``steps`` holds a sequence for each run, and not the points of one grid."""
    if getattr(steps, "ndim", 1) == 2 and not isinstance(steps, pd.DataFrame):
        return steps.shape[1] > 1
    is_sequence = isinstance(steps, list | tuple) or getattr(steps, "dtype", None) == np.dtype(object)
    return is_sequence and any(np.ndim(each) == 1 and len(each) > 1 for each in steps)


def read_curves(steps: Any, curves: Any, name: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Check each run's steps (kᵢ,) and its curve (kᵢ,) or (kᵢ, r). A run that left nothing may be None or empty."""
    if len(steps) != len(curves):
        raise ValueError(f"along[{name!r}] has the steps of {len(steps)} runs, but y has {len(curves)} curves.")
    all_steps, all_curves = [], []
    for run, (own, curve) in enumerate(zip(steps, curves, strict=True)):
        if own is None or curve is None or not len(curve):
            own, curve = np.empty(0), np.empty((0, 1))
        else:
            own, curve = _numbers(own, f"along[{name!r}][{run}]"), _numbers(curve, f"y[{run}]")
        if own.ndim != 1 or curve.ndim > 2 or len(own) != len(curve):
            raise ValueError(
                f"y[{run}] has the shape {curve.shape} and along[{name!r}][{run}] has {own.shape}, but a run needs one "
                "row of outputs for each of its steps."
            )
        all_steps.append(own)
        all_curves.append(curve if curve.ndim == 2 else curve[:, None])
    return all_steps, all_curves


def _numbers(values: Any, argument: str) -> np.ndarray:
    array = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.ma.asanyarray(values)
    if array.dtype.kind in "mM":
        raise ValueError(f"{argument} holds dates or durations. Give steps that differ between runs as numbers.")
    finite = np.ma.masked_invalid(array) if array.dtype.kind == "f" else array
    return as_tensor(finite, argument, torch.device("cpu"), gaps=True).numpy()


def resample(steps: Sequence[np.ndarray], curves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid (k,), and on it the ``curves`` (m, k, r), each given as (kᵢ, r). Past its ends a curve is NaN.

    The grid is dense where the runs' steps are.
    """
    widths = {curve.shape[1] for curve in curves if len(curve)}
    if len(widths) > 1:
        raise ValueError(f"Every run must give the same responses, but some give {min(widths)} and some {max(widths)}.")
    if not widths:
        raise ValueError("No run has any output.")
    grid = _common_grid([own[np.isfinite(own)] for own in steps])
    on_grid = np.full((len(curves), len(grid), widths.pop()), np.nan)
    for run, (own, curve) in enumerate(zip(steps, curves, strict=True)):
        for response, values in enumerate(curve.T if len(curve) else ()):
            on_grid[run, :, response] = interpolate_curve(own, values, grid)
    return grid, on_grid


def _common_grid(steps: list[np.ndarray]) -> np.ndarray:
    pooled, longest = np.concatenate(steps), max(map(len, steps))
    most = max(_FEWEST_POINTS, _MOST_NUMBERS // len(steps))
    distinct = np.unique(pooled)
    if len(distinct) <= min(_SHARED_STEPS * longest, most):
        return distinct
    return np.unique(np.quantile(pooled, np.linspace(0, 1, min(longest, most))))


def interpolate_curve(steps: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Interpolate one curve, but not across a missing value. Of a step that is listed twice, the last counts.

    The cubic is a shape-preserving one, which does not ring at an event or between two steps that nearly coincide.
    """
    listed = np.flatnonzero(np.isfinite(steps))[::-1]
    steps, last = np.unique(steps[listed], return_index=True)
    values = values[listed[last]]
    known = np.isfinite(values)
    if known.sum() < 2:
        return np.full(len(grid), np.nan)
    reached = grid.clip(steps[0], steps[-1])
    in_gap = (np.abs(grid - reached) > _ROUNDING * np.ptp(grid)) | (np.interp(reached, steps, ~known) > 0)
    return np.where(in_gap, np.nan, PchipInterpolator(steps[known], values[known])(reached))
