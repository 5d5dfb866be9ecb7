"""The rule for bounds.

Where the discrepancy is least on a bound, δ is not orthogonal to that parameter's sensitivity. So the parameter is
held there and left out of the projection, and the loss is minimised over the rest.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.formula import Formula
from ..search.landscape import join, select, working_minima
from ..uncertainty.linearisation import Linearisation
from ..uncertainty.uncertainty import NEAR
from .solution import Solution

__all__ = ["minimise_pinned", "prefer_bound", "pressed_parameters"]


def minimise_pinned(formula: Formula, start: Tensor, others: Minima, span: Tensor, iterations: int) -> Minima:
    """The minimum from ``start`` (1, q) with the pinned parameters held, ahead of those ``others`` apart from it."""
    landscape = formula.landscape()
    pinned = start.new_tensor([i in formula.pinned for i in range(start.shape[1])]) > 0
    found = working_minima(landscape.minima(start, landscape.box.holding(pinned, start), iterations))
    apart = ((others.point - found.point).abs() > NEAR * span).any(1)
    return join(found, select(others, apart))


def pressed_parameters(local: Linearisation) -> tuple[int, ...]:
    """Those whose best value is on a bound. On a ridge the interior is as good."""
    return tuple((local.on_bound & ~local.on_ridge).nonzero()[:, 0].tolist())


def prefer_bound(solution: Solution, iterations: int) -> Solution:
    local = solution.linearisation
    formula = solution.formula.holding(pressed_parameters(local))
    if not formula.pinned:
        return solution
    minima = minimise_pinned(formula, local.point[None], solution.minima, local.span, iterations)
    return replace(solution, formula=formula, minima=minima)
