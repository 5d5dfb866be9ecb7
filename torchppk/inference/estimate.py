"""The estimate θ̂: the minimum of a method's loss, with the rule for bounds and on fine enough quadrature."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.batch_loss import BatchLoss, check_autograd, minimise
from ..losses.methods import find_method
from ..losses.ppk import read_penalty
from ..model.calibration_model import CalibrationModel
from ..model.posing import Problem
from ..search.objective import find_again, join, select, working_minima
from .linearisation import Linearisation
from .target import NEAR, TargetPosterior

__all__ = ["MethodOptions", "Solution", "estimate", "read_method_options", "solve"]


@dataclass(frozen=True)
class Solution:
    formula: BatchLoss
    minima: Minima
    """The formula's, with θ̂ first."""
    uncertainty: TargetPosterior
    shift: float = 0.0
    """How far θ̂ moved on other nodes, in standard errors."""

    @property
    def point(self) -> Tensor:
        """θ̂."""
        return self.minima.point[0]

    @property
    def model(self) -> CalibrationModel:
        """With the default priors, whatever the method has made of them."""
        return self.uncertainty.model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def linearisation(self) -> Linearisation:
        return self.uncertainty.linearisation

    def basins(self) -> Tensor:
        """(B, q): the estimated L2 loss's minima. Each is given as the method's own minimum there, if it has one."""
        basins, local = self.uncertainty.basins, self.linearisation
        gaps = ((basins[:, None] - self.minima.point).abs() / local.span).amax(-1)
        gap, nearest = gaps.min(1)
        is_mutual = gaps.argmin(0)[nearest] == torch.arange(len(basins), device=basins.device)
        return torch.where((is_mutual & (gap < 2 * NEAR))[:, None], self.minima.point[nearest], basins)

    def shares(self) -> Tensor:
        """(B,): the share of the draws that is nearest to each of :meth:`basins`."""
        local, basins = self.linearisation, self.uncertainty.basins
        scale = torch.maximum(basins.amax(0) - basins.amin(0), 6 * local.standard_error).clamp(min=1e-300)
        nearest = ((self.uncertainty.draws.points[:, None] - basins) / scale).square().sum(-1).argmin(1)
        return torch.nn.functional.one_hot(nearest, len(basins)).to(basins).mean(0)


# The rule for bounds.
#
# Where the discrepancy is least on a bound, δ is not orthogonal to that parameter's sensitivity. So the parameter is
# held there and left out of the projection, and the loss is minimised over the rest.


def minimise_pinned(formula: BatchLoss, start: Tensor, others: Minima, span: Tensor) -> Minima:
    """The minimum from ``start`` (1, q) with the pinned parameters held, ahead of those ``others`` apart from it."""
    found = working_minima(formula.landscape().minima(start, formula.box(start)))
    apart = ((others.point - found.point).abs() > NEAR * span).any(1)
    return join(found, select(others, apart))


def pressed_parameters(local: Linearisation) -> tuple[int, ...]:
    """Those whose best value is on a bound. On a ridge the interior is as good."""
    return tuple((local.on_bound & ~local.on_ridge).nonzero()[:, 0].tolist())


def prefer_bound(solution: Solution) -> Solution:
    local = solution.linearisation
    formula = solution.formula.holding(pressed_parameters(local))
    if not formula.pinned:
        return solution
    minima = minimise_pinned(formula, local.point[None], solution.minima, local.span)
    return replace(solution, formula=formula, minima=minima)


_SETTLED = 0.2  # the shift between two rules, in standard errors, that adds only 4% to the variance
_EXACT = 1e-6  # of the span: the least standard error that is counted, for data with no noise


def refine(solution: Solution) -> Solution:
    domain = solution.problem.domain
    if domain.given:
        return _checked(solution)
    # The largest of q shifts is larger than a typical one by about this factor.
    settled = _SETTLED * math.sqrt(max(math.log(solution.problem.space.size), 1))
    coarse = solution.uncertainty
    while rule := domain.finer(coarse.model.problem.quadrature):
        finer = coarse.on(rule)
        # While the interval's centre still moves, the method's own loss need not be minimised.
        if _shift(coarse, coarse.basins, finer.basins[0]) <= settled or domain.finer(rule) is None:
            solution = _solve_on(solution, coarse, finer)
            if solution.shift <= settled:
                break
        coarse = finer
    return solution


def _checked(solution: Solution) -> Solution:
    """The solution on the user's own nodes, with how far a standard rule would move it."""
    own, rule = solution.uncertainty, solution.problem.domain.finer(solution.problem.quadrature)
    try:
        return replace(solution, shift=_solve_on(solution, own, own.on(rule)).shift) if rule else solution
    except ValueError:  # the user's nodes may be avoiding where the simulator fails
        return solution


def _solve_on(solution: Solution, coarse: TargetPosterior, finer: TargetPosterior) -> Solution:
    """The same minima on the nodes of ``finer``, and the larger shift from ``coarse``: of θ̂, or of the centre."""
    own, minima = solution.formula.model, solution.minima
    model = finer.model if own is solution.model else own.on(finer.model.problem.quadrature)
    formula = solution.formula.replace(model)
    if formula.pinned:
        minima = minimise_pinned(formula, minima.point[:1], minima, solution.linearisation.span)
    elif formula.uses_nodes:
        minima = find_again(formula.landscape(), minima.point)
    shift = _shift(coarse, coarse.basins, finer.basins[0])
    if coarse is solution.uncertainty:
        shift = max(shift, _shift(coarse, solution.minima.point, minima.point[0]))
    return Solution(formula, minima, finer, shift)


def _shift(coarse: TargetPosterior, before: Tensor, after: Tensor) -> float:
    """How far the point ``after`` is from the nearest of the minima ``before``, in standard errors."""
    local = coarse.linearisation
    exempt = local.on_ridge | local.on_bound | local.discrete
    error = torch.where(exempt, torch.inf, local.working_error.clamp(min=_EXACT * local.span))
    return float(((after - before).abs() / error).amax(1).min())


@dataclass(frozen=True)
class MethodOptions:
    """The user's choices about the method."""

    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    """Of the method's formula."""


def read_method_options(method: str, eta: float | str, penalty: str | None) -> MethodOptions:
    find_method(method)
    settings = read_penalty(eta, penalty)
    if method != "ppk" and (eta != 1 or penalty not in (None, "smoothed")):
        raise ValueError(f"eta and penalty belong to method 'ppk', but the method is {method!r}.")
    return MethodOptions(method, settings if method == "ppk" else {})


def solve(uncertainty: TargetPosterior, method_options: MethodOptions) -> Solution:
    """``uncertainty`` holds the model, and all else that does not depend on the method."""
    tuned = find_method(method_options.method).formula(uncertainty.model, **method_options.settings).tuned()
    if tuned.targets_l2 and not tuned.model.learns_discrepancy:
        return _best_fit(tuned, uncertainty)
    formula, minima = minimise(tuned, uncertainty.basins)
    solution = Solution(formula, minima, uncertainty.extended(minima.point))
    return refine(prefer_bound(solution))


def _best_fit(formula: BatchLoss, uncertainty: TargetPosterior) -> Solution:
    """With no controls, every method that aims at θ* has the minima of the estimated L2 loss."""
    minima = uncertainty.loss.landscape.minima(uncertainty.basins, iterations=0)
    formula = formula.holding(pressed_parameters(uncertainty.linearisation))
    return Solution(formula, minima._replace(value=formula.landscape().values(minima.point)), uncertainty)


def estimate(uncertainty: TargetPosterior, method_options: MethodOptions) -> Solution:
    """As :func:`solve`. If that finds a better least-squares point, the model is fitted again to its residuals."""
    solution = solve(uncertainty, method_options)
    model = uncertainty.model.refit(torch.cat([solution.minima.point, solution.uncertainty.basins]))
    if model is not uncertainty.model:
        solution = solve(TargetPosterior.of(model), method_options)
    return _polish_with_autograd(solution)


def _polish_with_autograd(solution: Solution) -> Solution:
    """θ̂ as the minimum of the loss with exact sensitivities, if it was found by differences and autograd works."""
    formula, start = solution.formula, solution.minima.point[:1]
    if not check_autograd(solution.problem, solution.point) or not formula.needs_sensitivities:
        return solution
    with solution.problem.simulator.with_autograd():
        polished = formula.landscape().minima(start, formula.box(start))
    others = select(solution.minima, slice(len(polished.point), None))
    return replace(solution, minima=join(polished, others))
