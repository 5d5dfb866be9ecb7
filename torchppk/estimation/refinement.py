"""Solving again on finer quadrature, until θ̂ stays put."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..problem.quadrature import Quadrature
from ..search.edges import find_again
from .bounds import minimise_pinned
from .solution import Solution

__all__ = ["refine"]

_SETTLED = 0.2  # the shift between two rules, in standard errors, that adds only 4% to the variance


def refine(solution: Solution, iterations: int) -> Solution:
    domain = solution.problem.domain
    # The largest of q shifts is larger than a typical one by about this factor.
    settled = _SETTLED * math.sqrt(max(math.log(solution.problem.space.size), 1))
    while rule := domain.finer(solution.problem.quadrature):
        if domain.given:
            return _checked(solution, rule, iterations)
        solution = _solve_on(solution, rule, iterations)
        if solution.shift <= settled:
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
    uncertainty, own = solution.uncertainty.on(rule), solution.formula.model
    formula = solution.formula.replace(uncertainty.model if own is solution.model else own.on(rule))
    minima = solution.minima
    if formula.pinned:
        minima = minimise_pinned(formula, minima.point[:1], minima, solution.linearisation.span, iterations)
    elif formula.uses_nodes:
        minima = find_again(formula.landscape(), minima.point, iterations)
    finer = Solution(formula, minima, uncertainty)
    return replace(finer, shift=_shift(solution, finer))


def _shift(coarse: Solution, finer: Solution) -> float:
    """Of θ̂ and the interval's centre, how far the one that moved more is from a former minimum."""
    linearisation = coarse.linearisation
    exempt = linearisation.on_ridge | linearisation.on_bound | linearisation.discrete
    error = torch.where(exempt, torch.inf, linearisation.standard_error.clamp(min=1e-6 * linearisation.span))
    moves = finer.point - coarse.minima.point, finer.uncertainty.basins[0] - coarse.uncertainty.basins
    return max(float((move.abs() / error).amax(1).min()) for move in moves)
