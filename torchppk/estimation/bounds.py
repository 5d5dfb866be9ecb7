"""The rule for bounds.

Where the discrepancy is least on a bound, δ is not orthogonal to that parameter's sensitivity. So the parameter is
held there and left out of the projection, and the loss is minimised over the rest.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.formula import Formula
from ..search.landscape import working_minima
from .solution import Solution

__all__ = ["minimise_pinned", "prefer_bound"]


def minimise_pinned(formula: Formula, start: Tensor, others: Minima, iterations: int) -> Minima:
    """The minimum from ``start`` (1, q) with the pinned parameters held, ahead of those ``others`` apart from it."""
    pinned = start.new_tensor([i in formula.pinned for i in range(start.shape[1])]) > 0
    box = torch.where(pinned, start, 0.0), torch.where(pinned, start, 1.0)
    found = working_minima(formula.landscape().minima(start, box, iterations))
    apart = (others.point - found.point).abs().amax(1) > 0.05
    return Minima(*(torch.cat([new, old[apart]]) for new, old in zip(found, others, strict=True)))


def prefer_bound(solution: Solution, iterations: int) -> Solution:
    linearisation = solution.linearisation
    pressed = linearisation.on_bound & ~linearisation.on_ridge  # on a ridge the interior is as good
    formula = solution.formula.holding(tuple(pressed.nonzero()[:, 0].tolist()))
    if not formula.pinned:
        return solution
    minima = minimise_pinned(formula, linearisation.point[None], solution.minima, iterations)
    return replace(solution, formula=formula, minima=minima)
