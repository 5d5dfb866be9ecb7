"""The global minimum of a formula."""

from __future__ import annotations

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..search.landscape import ITERATIONS, scan_points, working_minima
from .formula import Formula

__all__ = ["global_minima", "minimise", "points_to_scan"]


def points_to_scan(formula: Formula, density: int = 1) -> Tensor:
    problem = formula.problem
    q = problem.space.size
    count = density * min(q, 4) * (128 if problem.simulator.batched else 24)
    return scan_points(count, q, formula.model.tuning.seed, problem.data.x)


def global_minima(formula: Formula, iterations: int = ITERATIONS) -> Minima:
    """The distinct local minima, best first."""
    model, landscape = formula.model, formula.landscape()
    if sketch := model.sketch():
        starts = global_minima(formula.replace(sketch)).point[:4]
    else:
        scan = landscape.scan(points_to_scan(formula))
        starts = torch.cat([landscape.starts(scan), model.pilot.minima[: 8 if landscape.cheap else 2]])
    return working_minima(landscape.minima(starts, iterations=iterations))


def minimise(formula: Formula, iterations: int = ITERATIONS) -> tuple[Formula, Minima]:
    """The formula, corrected if its minimum shows a bias, and the minima of that one."""
    minima = global_minima(formula, iterations)
    corrected = formula.corrected(minima.point[0])
    if corrected is formula:
        return formula, minima
    starts = torch.cat([minima.point, formula.model.pilot.minima[:1]])
    return corrected, working_minima(corrected.landscape().minima(starts, iterations=iterations))
