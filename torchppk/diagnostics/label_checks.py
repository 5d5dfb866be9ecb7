"""A warning that the rows may come from different specimens, which a calibration of one θ takes for one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special

from ..inference.estimate import Solution
from ..model.likelihood import orthonormal_span
from ..problem.rows import RowError, thin

__all__ = ["differs_by_label", "differs_by_level"]

_UNLIKELY = 1e-3
_CLEAR_SHARE = 0.25  # of the residuals' variance, beyond chance: with very many rows, a trifle is significant too
_ROWS_A_LEVEL = 3  # on average; with fewer, the column is no label of groups
_MOST_ROWS = 20_000


def differs_by_level(solution: Solution, name: str, levels: np.ndarray) -> Iterator[str]:
    """Test by F whether the residuals' offsets and slopes along g differ between the rows' ``levels``."""
    problem = solution.problem
    data, codes = problem.data, np.unique(levels, return_inverse=True)[1]
    if problem.observations.stated.groups is not None or not 1 <= codes.max() < len(codes) / _ROWS_A_LEVEL:
        return
    values, jacobian = problem.at_data.linearise(solution.point[None], rough=True)
    for column in range(len(data.names)):
        rows = thin(problem.observations.measured(column), _MOST_ROWS)
        residuals = data.y[rows, column] / data.scale[column] - values[0, data.setting[rows], column]
        slopes = jacobian[0, data.setting[rows], column].nan_to_num(0.0)
        if _levels_differ(residuals, torch.cat([slopes, torch.ones_like(slopes[:, :1])], 1), codes[rows.tolist()]):
            example = problem.space.free_names[0]
            yield (
                f"The residuals differ clearly between the levels of {name}, but the interval takes the rows for "
                "independent measurements of one system, and is probably too narrow. If a parameter differs between "
                f"them, say so as in per={{{example!r}: {name!r}}} (--per). If only an offset does, give them as the "
                "noise's groups= (--groups)."
            )
            return


def _left(residuals: torch.Tensor, design: torch.Tensor) -> tuple[float, int]:
    """Return the sum of squares that a regression on ``design`` leaves, and its degrees of freedom."""
    basis = orthonormal_span(design.T)
    return float((residuals - basis @ (basis.T @ residuals)).square().sum()), len(residuals) - basis.shape[1]


def _levels_differ(residuals: torch.Tensor, design: torch.Tensor, codes: np.ndarray) -> bool:
    members = np.split(np.argsort(codes), np.flatnonzero(np.diff(np.sort(codes))) + 1)
    if len(codes) < 2 * len(members) * design.shape[1]:  # too few rows for every slope, so only the offsets
        design = design[:, -1:]
    pooled, pooled_freedom = _left(residuals, design)
    within, freedom = map(sum, zip(*(_left(residuals[rows], design[rows]) for rows in members), strict=True))
    if not 0 < freedom < pooled_freedom or within / freedom >= (1 - _CLEAR_SHARE) * pooled / pooled_freedom:
        return False
    statistic = (pooled - within) / (pooled_freedom - freedom) / max(within / freedom, 1e-12)
    return bool(special.fdtrc(pooled_freedom - freedom, freedom, statistic) < _UNLIKELY)


def differs_by_label(solution: Solution) -> Iterator[str]:
    """A label is a control of text or whole numbers that the simulator ignores, beside one that it does not."""
    problem = solution.problem
    data = problem.data
    if len(data.controls) < 2 or data.numbered:
        return
    for control, name in enumerate(data.controls):
        levels = data.x[:, control].cpu().numpy()
        is_repeated = len(np.unique(levels)) <= len(levels) / _ROWS_A_LEVEL
        if is_repeated and (levels % 1 == 0).all() and _is_ignored(solution, control):
            yield from differs_by_level(solution, name, levels)


def _is_ignored(solution: Solution, control: int) -> bool:
    simulator = solution.problem.simulator
    moved = simulator.sample.clone()
    moved[:, control] = solution.problem.data.x[0, control]
    try:
        simulator.check_settings(moved, solution.point)
    except RowError:
        return False
    before, after = (simulator.at(x)(solution.point[None]) for x in (simulator.sample, moved))
    return torch.allclose(before, after, atol=1e-6)
