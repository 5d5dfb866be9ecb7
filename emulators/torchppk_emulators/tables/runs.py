"""A table of runs in any layout, brought to one: a row for each finished run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..shared.arrays import as_matrix, as_tensor
from ..shared.codings import Coding
from ..shared.names import as_frame, column_names, match_names
from .along import Controls, read_grid, read_table
from .columns import Columns
from .long import recognise

__all__ = ["MAX_OUTPUTS", "MAX_RUNS", "Runs", "read_log", "read_runs"]

MAX_RUNS = 10_000
"""Their correlation matrix takes 800 MB."""
MAX_OUTPUTS = 50_000_000
"""Numbers in all the runs' outputs: 400 MB, of which fitting holds several copies."""

_FEWEST_RUNS = 4  # Student's t, with one degree of freedom less than the runs, then has a variance


@dataclass(frozen=True)
class Runs:
    x: Tensor
    """(m, d): the controls that stay the same through a run."""
    theta: Tensor
    y: Tensor
    """(m, k, r), for k grid points and r responses. Without a grid k is 1."""
    columns: Columns
    grid: Tensor | None = None
    along_columns: Sequence[int] = ()
    """Where the grid's coordinates stand among all the controls."""
    failed: int = 0

    @property
    def inputs(self) -> Tensor:
        return torch.cat([self.x, self.theta], 1)

    @property
    def outputs(self) -> Tensor:
        """``y`` without the axes that it does not need."""
        y = self.y[:, 0] if self.grid is None else self.y
        return y.squeeze(-1).contiguous()

    def select(self, rows: Tensor) -> Runs:
        return replace(self, x=self.x[rows], theta=self.theta[rows], y=self.y[rows])


def read_runs(x: Any, theta: Any, y: Any, along: Any, device: torch.device) -> Runs:
    """The arguments are those of ``GPEmulator.fit``."""
    runs = _read(x, theta, y, None if along is False else along, device)
    if along is None:
        runs = _fold_long_table(runs)
    if runs.y.numel() > MAX_OUTPUTS:
        raise ValueError(
            f"The runs' outputs hold {runs.y.numel():,} numbers, which is more than an emulator takes "
            f"({MAX_OUTPUTS:,}). Thin the grid, or keep only the part of it that was measured."
        )
    runs = _drop_repeats(_drop_failures(_tidy_grid(runs)))
    _check_enough(runs)
    return runs


def _read(x: Any, theta: Any, y: Any, along: Any, device: torch.device) -> Runs:
    parameters, outputs = as_matrix(theta, "theta", device), _read_outputs(y, device)
    if x is None or getattr(x, "shape", ())[1:] == (0,):
        controls = Controls(parameters[:, :0], [], [])
    else:
        controls = read_table(x, "x", device)
    if along is None:
        if outputs.ndim > 2:
            raise ValueError(f"y has the shape {tuple(outputs.shape)}. Give the grid that it lies on as along=.")
        columns = Columns(controls.names, column_names(theta), column_names(y), _unless_plain(controls.codings))
        runs = Runs(controls.values, parameters, outputs.reshape(len(outputs), 1, -1), columns)
    else:
        grid, outputs = read_grid(along, outputs)
        names, codings = _join_names(controls.names, grid.names), controls.codings + grid.codings
        columns = Columns(names, column_names(theta), None, _unless_plain(codings))
        along_columns = range(len(controls.codings), len(codings))
        runs = Runs(controls.values, parameters, outputs, columns, grid.values, along_columns)
    if not len(runs.x) == len(runs.theta) == len(runs.y):
        raise ValueError(
            "x, theta and y need one row for each run, but they have "
            f"{len(runs.x)}, {len(runs.theta)} and {len(runs.y)} rows."
        )
    return runs


def _unless_plain(codings: list[Coding]) -> list[Coding] | None:
    return None if all(coding == Coding() for coding in codings) else codings


def _read_outputs(y: Any, device: torch.device) -> Tensor:
    """``y``, with NaN for whatever a failed run left in it."""
    outputs = as_tensor(_mask_infinite(as_frame(y)), "y", device, gaps=True)
    if outputs.ndim == 0 or outputs.numel() == 0:
        raise ValueError(f"y must have a row for each run, but its shape is {tuple(outputs.shape)}.")
    return outputs


def _mask_infinite(y: Any) -> Any:
    if isinstance(y, Tensor):
        return torch.where(y.isinf(), torch.nan, y) if type(y) is not torch.masked.MaskedTensor else y
    if isinstance(y, pd.DataFrame | pd.Series):
        return y.mask(y.isin([np.inf, -np.inf]))
    try:
        return np.ma.masked_invalid(np.ma.array(y))
    except (TypeError, ValueError, RuntimeError):  # as_tensor will say what is wrong with it
        return y


def _join_names(controls: list[str] | None, along: list[str] | None) -> list[str] | None:
    if controls is None or along is None:
        return None
    for name in along:
        if name in controls:
            raise ValueError(f"{name!r} is both a column of x and a coordinate of along. Leave it out of x.")
    return controls + along


def _fold_long_table(runs: Runs) -> Runs:
    finished = runs.y.isfinite().flatten(1).all(1)
    table = recognise(runs.x.cpu().numpy(), runs.theta.cpu().numpy(), finished.cpu().numpy())
    if table is None:
        return runs
    rows = torch.as_tensor(table.rows, device=runs.y.device)
    of_run, of_point = rows.amax(1), rows.amax(0)
    own_columns = [i for i in range(runs.x.shape[1]) if i not in table.along_columns]
    y = runs.y[rows, 0].masked_fill(rows[..., None] < 0, torch.nan)
    grid = runs.x[of_point][:, table.along_columns]
    return Runs(runs.x[of_run][:, own_columns], runs.theta[of_run], y, runs.columns, grid, table.along_columns)


def _tidy_grid(runs: Runs) -> Runs:
    """Without the grid points that no run has a value at, and with each point once."""
    if runs.grid is None or runs.y.isnan().all():
        return runs
    known = runs.y.isfinite().any(0).all(1)
    grid, y = runs.grid[known], runs.y[:, known]
    _, first, place = np.unique(grid.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    if len(first) < len(grid):
        clashes = ~torch.isclose(y, y[:, first[place].tolist()], atol=0, equal_nan=True).all(2).all(0)
        if clashes.any():
            raise ValueError(f"along holds the point {grid[clashes][0].tolist()} twice, with different outputs.")
        kept = np.sort(first).tolist()
        grid, y = grid[kept], y[:, kept]
    if len(grid) < 2:
        raise ValueError("along needs at least 2 distinct points at which the runs have outputs.")
    return replace(runs, grid=grid, y=y)


def _drop_failures(runs: Runs) -> Runs:
    finished = runs.y.isfinite().flatten(1).all(1)
    if finished.all():
        return runs
    return replace(runs.select(finished), failed=int((~finished).sum()))


def _drop_repeats(runs: Runs) -> Runs:
    """A run that is listed twice says nothing new."""
    if len(runs.y) == 0 or len(runs.inputs.unique(dim=0)) == len(runs.y):
        return runs
    whole = torch.cat([runs.inputs, runs.y.flatten(1)], 1).cpu().numpy()
    first = np.unique(whole, axis=0, return_index=True)[1]
    return runs if len(first) == len(whole) else runs.select(torch.as_tensor(first, device=runs.y.device))


def _check_enough(runs: Runs) -> None:
    count = len(runs.y)
    if count < _FEWEST_RUNS:
        failures = f" Another {runs.failed} have missing or infinite outputs." if runs.failed else ""
        raise ValueError(
            f"Too few runs: an emulator needs at least {_FEWEST_RUNS} distinct ones, not {count}.{failures}"
        )
    if count > MAX_RUNS:
        raise ValueError(
            f"{count:,} runs are more than an emulator takes ({MAX_RUNS:,}). Use a subset. If the rows are points "
            "of curves, put every curve on the same grid, so that it counts as one run."
        )
    if (runs.y.amax(0) == runs.y.amin(0)).all():
        raise ValueError("y is the same in every run, so the runs say nothing about theta.")


def read_log(log: Sequence[int | str], runs: Runs) -> list[int]:
    """The positions in θ of the columns that ``log`` names or numbers."""
    names = runs.columns.parameters or []
    positions = []
    for column in [log] if isinstance(log, str) else log:
        matches = match_names(names, [str(column)], "theta")
        if isinstance(column, Integral) and column in range(runs.theta.shape[1]):
            positions.append(int(column))
        elif matches:
            positions.append(matches[0])
        else:
            raise ValueError(f"log names {column!r}, which is no column of theta.")
    if (runs.theta[:, positions] <= 0).any():
        raise ValueError("A column of theta that is on a log scale must be above 0 in every run.")
    return positions
