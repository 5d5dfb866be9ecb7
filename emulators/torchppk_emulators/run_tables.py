"""Reading the user's table of runs, and the x and θ with which an emulator is called.

``read_runs`` brings any layout to one row for each run that gave something. A run's curve or field comes either with
its grid (``along=``), or as a long table, in which each run fills a row for every grid point and the grid is
recognised. Curves that each have their own steps are put on one grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .hyperparameters import varies
from .interpolation import MAX_COORDINATES, points_per_axis
from .own_steps import is_one_for_each_run, read_curves, resample
from .shared.archive import Archive
from .shared.arrays import as_matrix, as_tensor, count_earlier, like, pair_ranks, ranks
from .shared.codings import Coding, choose_codings, encode, restore_coding
from .shared.names import arrange, as_frame, column_names, labels, match_names, reorder

__all__ = [
    "FEWEST_RUNS",
    "MAX_RUNS",
    "Columns",
    "check_outputs",
    "check_runs",
    "read_controls",
    "read_log",
    "read_parameters",
    "read_runs",
]


class Columns(NamedTuple):
    """The names of an emulator's inputs and outputs, each None where the user gave none."""

    controls: list[str] | None = None
    parameters: list[str] | None = None
    responses: list[str] | None = None
    codings: list[Coding] | None = None
    """How each control's labels or dates became numbers. None if all were plain numbers."""

    def record(self) -> Archive:
        codings = None if self.codings is None else [coding.record() for coding in self.codings]
        return self._asdict() | {"codings": codings}

    @classmethod
    def restore(cls, saved: Archive) -> Columns:
        codings = None if saved["codings"] is None else [restore_coding(coding) for coding in saved["codings"]]
        return cls(saved["controls"], saved["parameters"], saved["responses"], codings)


class _Controls(NamedTuple):
    values: Tensor
    names: list[str] | None
    codings: list[Coding]


def _read_table(table: Any, argument: str, device: torch.device) -> _Controls:
    codings = choose_codings(table, argument)
    values = as_matrix(encode(table, codings, argument), argument, device)
    return _Controls(values, column_names(table), codings or [Coding()] * values.shape[1])


def _read_grid(along: Any, y: Tensor) -> tuple[_Controls, Tensor]:
    """Read the grid (k, a) that ``along`` describes, and reshape ``y`` to (m, k, r)."""
    if isinstance(along, str | bool) or (isinstance(along, Mapping) and not along):
        raise ValueError(
            f"along must hold the grid's points, as in {{'t': times}}, not {along!r}. A long table needs no along."
        )
    if isinstance(along, Mapping):
        grid, y = _read_coordinates(along, y)
    else:
        grid = _read_table(along, "along", y.device)
    points, axes = grid.values.shape
    if y.ndim not in (2, 3) or y.shape[1] != points:
        advice = " Transpose y." if y.ndim == 2 and len(y) == points else ""
        raise ValueError(
            f"along has {points} points, so y needs the shape (runs, {points}), not {tuple(y.shape)}.{advice}"
        )
    if axes > MAX_COORDINATES:
        raise ValueError(f"along has {axes} coordinates, and an emulator takes at most {MAX_COORDINATES}.")
    return grid, y.reshape(len(y), points, -1)


def _read_coordinates(along: Mapping[Any, Any], y: Tensor) -> tuple[_Controls, Tensor]:
    """Each entry has a value for every point, or else is one axis of ``y``."""
    axes, codings = [], []
    for name, values in along.items():
        column = _read_table(values, f"along[{name!r}]", y.device)
        if column.values.shape[1] != 1:
            raise ValueError(f"along[{name!r}] has several columns. Give each coordinate a name of its own.")
        axes.append(column.values[:, 0])
        codings += column.codings
    lengths = tuple(len(axis) for axis in axes)
    if len(axes) > 1 and y.shape[1 : 1 + len(axes)] == lengths:
        points, y = torch.cartesian_prod(*axes), y.flatten(1, len(axes))
    elif len(set(lengths)) == 1:
        points = torch.stack(axes, 1)
    else:
        raise ValueError(
            f"The entries of along have lengths {lengths}. Give each one value for every column of y, or give y "
            f"the shape (runs, {', '.join(map(str, lengths))})."
        )
    return _Controls(points, [str(name) for name in along], codings), y


_FEWEST_POINTS = 5  # a coordinate with fewer values is modelled better as a control than as part of a grid
_FEWEST_LONG_RUNS = 4
_COMPLETE = 0.8  # the least share of runs that cover the grid. Below it, gaps are the design and not failures.
_MANY_ROWS = 2000  # with more, a process over all the rows is so slow that even a sparse grid is the better reading
_FEWEST_STEPS = 20  # in a typical run: with fewer, kriging along the control beats interpolating each run by itself
_MOST_REPEATED = 1.5  # rows for each step of a run. A solver repeats a step at an event; more are replicates.
_MOST_CELLS = 2  # runs × grid points may be at most this many times the rows of the table


class _LongTable(NamedTuple):
    along_columns: list[int]
    rows: np.ndarray
    """(m, k): the table's row for each run and grid point, or -1 where it has none."""


def _group_numbers(columns: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of ``columns`` from 0, in their sorted order."""
    return reduce(pair_ranks, map(ranks, columns))


def _as_long_table(x: np.ndarray, setting: np.ndarray, finished: np.ndarray, along: list[int]) -> _LongTable | None:
    """Arrange the rows as runs on a grid of the columns ``along``, if they fit. ``setting`` numbers the values of θ."""
    point = _group_numbers([x[:, i] for i in along])
    run = _group_numbers([setting, *(x[:, i] for i in range(x.shape[1]) if i not in along)])
    points = point.max() + 1
    run = _group_numbers([run, count_earlier(run * points + point)])  # a run that was made twice is two runs
    if (run.max() + 1) * points > _MOST_CELLS * len(x):
        return None
    rows = np.full((run.max() + 1, points), -1)
    rows[run, point] = np.arange(len(x))
    present = (rows >= 0) & finished[rows]
    started = present.any(1)
    complete = (rows >= 0)[:, present.any(0)].all(1) & started
    if complete.sum() < max(_FEWEST_LONG_RUNS, _COMPLETE * started.sum()):
        return None
    return _LongTable(along, rows)


def _find_long_table(x: np.ndarray, theta: np.ndarray, finished: np.ndarray) -> _LongTable | None:
    """Find the long table with the finest grid, or None. ``finished`` (n,) says which rows have their outputs."""
    setting = _group_numbers(list(theta.T))
    sizes = np.bincount(setting)
    if sizes.max() < _FEWEST_POINTS:
        return None
    varying = np.flatnonzero(np.ptp(x[setting == sizes.argmax()], axis=0) > 0).tolist()
    fine, sparse = [], []
    for count in range(min(len(varying), MAX_COORDINATES), 0, -1):
        for along in itertools.combinations(varying, count):
            table = _as_long_table(x, setting, finished, list(along))
            if table is None:
                continue
            grid = x[table.rows.max(0)][:, along]
            if points_per_axis(grid).min() >= _FEWEST_POINTS:
                fine.append(table)
            elif len(x) > _MANY_ROWS:
                sparse.append(table)
        if fine:
            break
    return max(fine or sparse, key=lambda table: table.rows.shape[1], default=None)


MAX_RUNS = 10_000
"""The correlation matrix of so many runs takes 800 MB."""
MAX_OUTPUTS = 50_000_000
"""Numbers in all the runs' outputs: 400 MB, of which fitting holds several copies."""

FEWEST_RUNS = 4  # Student's t, with one degree of freedom less than the runs, then has a variance


def check_outputs(count: int) -> None:
    if count > MAX_OUTPUTS:
        raise ValueError(
            f"The runs' outputs hold {count:,} numbers, which is more than an emulator takes "
            f"({MAX_OUTPUTS:,}). Thin the grid, or keep only the part of it that was measured."
        )


def check_runs(count: int) -> None:
    if count > MAX_RUNS:
        raise ValueError(
            f"{count:,} runs are more than an emulator takes ({MAX_RUNS:,}). Use a subset. If the rows are points "
            "of curves, give each run's curve and its steps with along=, so that it counts as one run."
        )


@dataclass(frozen=True)
class Runs:
    x: Tensor
    """(m, d): the controls that stay the same through a run."""
    theta: Tensor
    y: Tensor
    """The outputs are (m, k, r), for k grid points and r responses. Without a grid k is 1. A gap is NaN."""
    columns: Columns
    grid: Tensor | None = None
    along_columns: Sequence[int] = ()
    """Where the grid's coordinates stand among all the controls."""
    failed_inputs: Tensor | None = None
    """The controls and θ of the runs that gave nothing, and so were left out."""

    @property
    def failed(self) -> int:
        return 0 if self.failed_inputs is None else len(self.failed_inputs)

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
    """Read and check the arguments of ``GPEmulator.fit``."""
    y, along = _on_one_grid(y, along)
    runs = _read(x, theta, y, None if along is False else along, device)
    if along is None:
        runs = _fold_long_table(runs)
    check_outputs(runs.y.numel())
    runs = _drop_repeats(_drop_failures(_tidy_grid(runs)))
    _check_enough(runs)
    return runs


def _on_one_grid(y: Any, along: Any) -> tuple[Any, Any]:
    """If ``along`` has a list of steps for each run, resample the curves ``y``. Otherwise return both as they are."""
    if not isinstance(along, Mapping) or len(along) != 1:
        return y, along
    ((name, steps),) = along.items()
    if not is_one_for_each_run(steps):
        return y, along
    grid, curves = resample(*read_curves(steps, y, str(name)))
    return curves, {name: grid}


def _read(x: Any, theta: Any, y: Any, along: Any, device: torch.device) -> Runs:
    parameters = as_matrix(theta, "theta", device)
    outputs = as_tensor(_mask_infinite(as_frame(y)), "y", device, gaps=True)  # whatever a failed run left is NaN
    if outputs.ndim == 0 or outputs.numel() == 0:
        raise ValueError(f"y must have a row for each run, but its shape is {tuple(outputs.shape)}.")
    if x is None or getattr(x, "shape", ())[1:] == (0,):
        controls = _Controls(parameters[:, :0], [], [])
    else:
        controls = _read_table(x, "x", device)
    if along is None:
        if outputs.ndim > 2:
            raise ValueError(f"y has the shape {tuple(outputs.shape)}. Give the grid that it lies on as along=.")
        columns = Columns(controls.names, column_names(theta), column_names(y), _unless_plain(controls.codings))
        runs = Runs(controls.values, parameters, outputs.reshape(len(outputs), 1, -1), columns)
    else:
        grid, outputs = _read_grid(along, outputs)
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
    finished = runs.y.isfinite().flatten(1).any(1)
    table = _find_long_table(runs.x.cpu().numpy(), runs.theta.cpu().numpy(), finished.cpu().numpy())
    if table is None:
        return _fold_own_steps(runs) if len(runs.y) > _MANY_ROWS else runs
    rows = torch.as_tensor(table.rows, device=runs.y.device)
    of_run, of_point = rows.amax(1), rows.amax(0)
    own_columns = [i for i in range(runs.x.shape[1]) if i not in table.along_columns]
    y = runs.y[rows, 0].masked_fill(rows[..., None] < 0, torch.nan)
    grid = runs.x[of_point][:, table.along_columns]
    return Runs(runs.x[of_run][:, own_columns], runs.theta[of_run], y, runs.columns, grid, table.along_columns)


def _fold_own_steps(runs: Runs) -> Runs:
    """Read a long table as curves on their own steps, if one control alone takes many values within each run."""
    x, setting = runs.x.cpu().numpy(), _group_numbers(list(runs.theta.cpu().numpy().T))
    for column in range(x.shape[1]):
        own_columns = [i for i in range(x.shape[1]) if i != column]
        run = _group_numbers([setting, *(x[:, i] for i in own_columns)])
        sizes = np.bincount(run)
        is_replicated = np.bincount(_group_numbers([run, x[:, column]])).mean() > _MOST_REPEATED
        if len(sizes) < _FEWEST_LONG_RUNS or np.median(sizes) < _FEWEST_STEPS or is_replicated:
            continue
        each = np.split(run.argsort(kind="stable"), sizes.cumsum()[:-1])
        y, first = runs.y[:, 0].cpu().numpy(), [int(rows[0]) for rows in each]
        resampled = resample([x[rows, column] for rows in each], [y[rows] for rows in each])
        grid, curves = (like(array, runs.y) for array in resampled)
        return Runs(runs.x[first][:, own_columns], runs.theta[first], curves, runs.columns, grid[:, None], [column])
    return runs


def _tidy_grid(runs: Runs) -> Runs:
    """Drop the grid points at which too few runs have a value, and repeats of a point."""
    known = (runs.y.isfinite().sum(0) >= FEWEST_RUNS).all(1)
    if runs.grid is None or not known.any():
        return runs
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
    serves = runs.y.isfinite().flatten(1).any(1)
    if serves.all():
        return runs
    return replace(runs.select(serves), failed_inputs=runs.inputs[~serves])


def _drop_repeats(runs: Runs) -> Runs:
    """Keep one copy of each run that is listed more than once."""
    if len(runs.y) == 0 or len(runs.inputs.unique(dim=0)) == len(runs.y):
        return runs
    whole = torch.cat([runs.inputs, runs.y.flatten(1)], 1).nan_to_num(torch.inf).cpu().numpy()
    first = np.unique(whole, axis=0, return_index=True)[1]
    return runs if len(first) == len(whole) else runs.select(torch.as_tensor(first, device=runs.y.device))


def _check_enough(runs: Runs) -> None:
    count = len(runs.y)
    if count < FEWEST_RUNS:
        failures = f" Another {runs.failed} have missing or infinite outputs." if runs.failed else ""
        raise ValueError(
            f"Too few runs: an emulator needs at least {FEWEST_RUNS} distinct ones, not {count}.{failures}"
        )
    known = runs.y.isfinite().sum(0).amin(0)
    if known.min() < FEWEST_RUNS:
        scarcest = int(known.argmin())
        name = repr(runs.columns.responses[scarcest]) if runs.columns.responses else f"response {scarcest}"
        raise ValueError(
            f"Too few runs: an emulator needs at least {FEWEST_RUNS} that give each output, but {name} is missing or "
            f"infinite in all but {int(known.min())}."
        )
    check_runs(count)
    if not varies(runs.y):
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


def _numbers(values: Any, argument: str, reference: Tensor) -> Tensor:
    """Convert ``values`` to a tensor. Missing and masked values become NaN, as do the predictions for them."""
    if not isinstance(values, Tensor) or isinstance(values, torch.masked.MaskedTensor):
        values = as_tensor(values, argument, reference.device, gaps=True)
    return like(values, reference)


def read_parameters(theta: Any, count: int, columns: Columns, reference: Tensor) -> Tensor:
    """Read θ as (..., count), in the order of the runs. A tensor keeps its graph."""
    names = columns.parameters or labels(theta) or []
    theta = torch.atleast_1d(_numbers(arrange(theta, names, "theta"), "theta", reference))
    if theta.shape[-1] != count:
        raise ValueError(f"theta must have shape (..., {count}) like the runs, not {tuple(theta.shape)}.")
    return theta


def read_controls(x: Any, count: int, columns: Columns, reference: Tensor) -> Tensor:
    """Read x as (n, count), in the order of the runs. With no controls, None stands for one row."""
    if x is None and count == 0:
        return reference.new_zeros(1, 0)
    if x is None:
        raise ValueError(f"x is None, but this emulator has {count} control(s).")
    x = reorder(x, columns.controls, "x") if columns.controls else as_frame(x)
    if isinstance(x, pd.Series) and count > 1 and labels(x):
        x = x.to_frame().T.infer_objects()
    x = _numbers(encode(x, columns.codings), "x", reference)
    if x.ndim == 1 and count == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != count:
        raise ValueError(f"x must have shape (n, {count}) like the runs, not {tuple(x.shape)}.")
    return x
