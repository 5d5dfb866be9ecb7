"""Solving again on finer quadrature, until θ̂ stays put."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..search.edges import find_again
from ..uncertainty.uncertainty import Uncertainty
from .bounds import minimise_pinned
from .solution import Solution

__all__ = ["refine"]

_SETTLED = 0.2  # the shift between two rules, in standard errors, that adds only 4% to the variance
_EXACT = 1e-6  # of the span: the least standard error that is counted, for data with no noise


def refine(solution: Solution, iterations: int) -> Solution:
    domain = solution.problem.domain
    if domain.given:
        return _checked(solution, iterations)
    # The largest of q shifts is larger than a typical one by about this factor.
    settled = _SETTLED * math.sqrt(max(math.log(solution.problem.space.size), 1))
    coarse = solution.uncertainty
    while rule := domain.finer(coarse.model.problem.quadrature):
        finer = coarse.on(rule)
        # While the interval's centre still moves, the method's own loss need not be minimised.
        if _shift(coarse, coarse.basins, finer.basins[0]) <= settled or domain.finer(rule) is None:
            solution = _solve_on(solution, coarse, finer, iterations)
            if solution.shift <= settled:
                break
        coarse = finer
    return solution


def _checked(solution: Solution, iterations: int) -> Solution:
    """The solution on the user's own nodes, with how far a standard rule would move it."""
    own, rule = solution.uncertainty, solution.problem.domain.finer(solution.problem.quadrature)
    try:
        return replace(solution, shift=_solve_on(solution, own, own.on(rule), iterations).shift) if rule else solution
    except ValueError:  # the user's nodes may be avoiding where the simulator fails
        return solution


def _solve_on(solution: Solution, coarse: Uncertainty, finer: Uncertainty, iterations: int) -> Solution:
    """The same minima on the nodes of ``finer``, and the larger shift from ``coarse``: of θ̂, or of the centre."""
    own, minima = solution.formula.model, solution.minima
    model = finer.model if own is solution.model else own.on(finer.model.problem.quadrature)
    formula = solution.formula.replace(model)
    if formula.pinned:
        minima = minimise_pinned(formula, minima.point[:1], minima, solution.linearisation.span, iterations)
    elif formula.uses_nodes:
        minima = find_again(formula.landscape(), minima.point, iterations)
    shift = _shift(coarse, coarse.basins, finer.basins[0])
    if coarse is solution.uncertainty:
        shift = max(shift, _shift(coarse, solution.minima.point, minima.point[0]))
    return Solution(formula, minima, finer, shift)


def _shift(coarse: Uncertainty, before: Tensor, after: Tensor) -> float:
    """How far the point ``after`` is from the nearest of the minima ``before``, in standard errors."""
    local = coarse.linearisation
    exempt = local.on_ridge | local.on_bound | local.discrete
    error = torch.where(exempt, torch.inf, local.working_error.clamp(min=_EXACT * local.span))
    return float(((after - before).abs() / error).amax(1).min())
