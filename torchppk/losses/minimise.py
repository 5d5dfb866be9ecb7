"""The global minimum of a formula."""

from __future__ import annotations

from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..search.edges import find_again, follow_edge
from ..search.landscape import working_minima
from ..search.objective import ITERATIONS
from ..search.scan import even_points, scan_points
from .estimated_l2 import EstimatedL2Loss
from .formula import Formula

__all__ = ["global_minima", "minimise", "points_to_scan"]

# In more parameters than these, a scan that needs a Jacobian at each point is too sparse for its price.
_SCANNED_IF_CHEAP = 4
_SCANNED_IF_DEAR = 2


def points_to_scan(formula: Formula, density: int = 1, even: bool = False) -> Tensor:
    problem, model = formula.problem, formula.model
    count = density * min(problem.space.size, 4) * (128 if problem.simulator.batched else 24)
    return (even_points if even else scan_points)(problem.space, count, model.tuning.seed, held=model.pilot.point)


def _starts(formula: Formula, basins: Tensor | None) -> tuple[Tensor, Tensor]:
    """Minima of like losses, and guesses."""
    model, landscape = formula.model, formula.landscape()
    known = model.pilot.contenders(formula.problem)
    if sketch := model.sketch():
        return global_minima(formula.replace(sketch)).point[:4], known[:0]
    is_small = formula.problem.space.size <= (_SCANNED_IF_CHEAP if landscape.cheap else _SCANNED_IF_DEAR)
    if is_small or not formula.needs_sensitivities:
        return known, landscape.starts(landscape.scan(points_to_scan(formula)))
    judge = EstimatedL2Loss(model)
    basins = judge.search().point if basins is None else basins
    return judge.landscape.contenders(basins), known[:0]


def global_minima(formula: Formula, iterations: int = ITERATIONS, basins: Tensor | None = None) -> Minima:
    """The distinct local minima, best first. ``basins`` are those of the estimated L2 loss, if they are known."""
    landscape = formula.landscape()
    return follow_edge(landscape, working_minima(landscape.search(*_starts(formula, basins), iterations)))


def minimise(formula: Formula, iterations: int = ITERATIONS, basins: Tensor | None = None) -> tuple[Formula, Minima]:
    """The formula, corrected if its minimum shows a bias, and the minima of that one."""
    minima = global_minima(formula, iterations, basins)
    corrected = formula.corrected(minima.point[0])
    if corrected is formula:
        return formula, minima
    return corrected, find_again(corrected.landscape(), minima.point, iterations)
