"""Solving again on finer quadrature, until θ̂ stays put."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.estimated_l2 import EstimatedL2Loss
from ..problem.quadrature import Quadrature
from ..search.edges import follow_edge
from ..search.landscape import Landscape, working_minima
from ..search.objective import ITERATIONS
from ..uncertainty.uncertainty import Uncertainty
from .bounds import minimise_pinned
from .solution import Solution

__all__ = ["refine"]

_SETTLED = 0.2  # the shift between two rules, in standard errors, that adds only 4% to the variance


def refine(solution: Solution, iterations: int) -> Solution:
    domain = solution.problem.domain
    while rule := domain.finer(solution.problem.quadrature):
        if domain.given:
            return _checked(solution, rule, iterations)
        solution = _solve_on(solution, rule, iterations)
        if solution.shift <= _SETTLED:
            break
    return solution


def _checked(solution: Solution, rule: Quadrature, iterations: int) -> Solution:
    """The solution on the user's own nodes, with how far ``rule`` would move it."""
    try:
        return replace(solution, shift=_solve_on(solution, rule, iterations).shift)
    except ValueError:  # the user's nodes may be avoiding where the simulator fails
        return solution


def _solve_on(solution: Solution, rule: Quadrature, iterations: int) -> Solution:
    """The same minima on other nodes."""
    model, own = solution.model.on(rule), solution.formula.model
    formula = solution.formula.replace(model if own is solution.model else own.on(rule))
    minima = solution.minima
    if formula.pinned:
        minima = minimise_pinned(formula, minima.point[:1], minima, solution.linearisation.span, iterations)
    elif formula.uses_nodes:
        landscape = formula.landscape()
        minima = follow_edge(landscape, working_minima(_again(landscape, minima.point, iterations)))
    loss = EstimatedL2Loss(model)
    basins = follow_edge(loss.landscape, working_minima(_again(loss.landscape, solution.uncertainty.basins))).point
    finer = Solution(formula, minima, Uncertainty(loss, basins))
    return replace(finer, shift=_shift(solution, finer))


def _again(landscape: Landscape, points: Tensor, iterations: int = ITERATIONS) -> Minima:
    """The minima near ``points``. Hopeless ones get only a few steps, and none if the simulator is dear."""
    known = landscape.contenders(points)
    return landscape.search(known, points[len(known) :] if landscape.cheap else points[:0], iterations)


def _shift(coarse: Solution, finer: Solution) -> float:
    """Of θ̂ and the interval's centre, how far the one that moved more is from a former minimum."""
    linearisation = coarse.linearisation
    exempt = linearisation.on_ridge | linearisation.on_bound | linearisation.discrete
    error = torch.where(exempt, torch.inf, linearisation.standard_error.clamp(min=1e-6 * linearisation.span))
    moves = finer.point - coarse.minima.point, finer.uncertainty.basins[0] - coarse.uncertainty.basins
    return max(float((move.abs() / error).amax(1).min()) for move in moves)
