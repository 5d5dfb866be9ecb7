"""The estimate θ̂: the minimum of a method's loss, with the rule for bounds and on fine enough quadrature."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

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
from .target import NEAR, Refinements, TargetPosterior

__all__ = ["Estimates", "MethodOptions", "Solution", "estimate", "read_method_options", "settle", "solve"]


class Estimates(Protocol):
    """The estimates ``points`` (S, q) for the ``problems`` of S specimens, or of one system."""

    @property
    def problem(self) -> Problem:
        """The problem that stands for them all in what they share, such as the simulator."""

    @property
    def problems(self) -> list[Problem]: ...

    @property
    def points(self) -> Tensor: ...


@dataclass(frozen=True)
class Solution:
    """A method's formula and minima, with the posterior of θ* that all methods share."""

    formula: BatchLoss
    minima: Minima
    """The formula's local minima, with θ̂ first."""
    target: TargetPosterior
    shift: float = 0.0
    """How far θ̂ moved on other nodes, in standard errors."""

    @property
    def point(self) -> Tensor:
        """The estimate θ̂."""
        return self.minima.point[0]

    @property
    def model(self) -> CalibrationModel:
        """The model with the default priors, whatever the method has made of them."""
        return self.target.model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def problems(self) -> list[Problem]:
        return [self.problem]

    @property
    def points(self) -> Tensor:
        return self.point[None]

    @property
    def linearisation(self) -> Linearisation:
        return self.target.linearisation

    def basins(self) -> Tensor:
        """Return the estimated L2 loss's minima (B, q), each as the method's own minimum there if it has one."""
        basins, local = self.target.basins, self.linearisation
        gaps = ((basins[:, None] - self.minima.point).abs() / local.span).amax(-1)
        gap, nearest = gaps.min(1)
        is_mutual = gaps.argmin(0)[nearest] == torch.arange(len(basins), device=basins.device)
        return torch.where((is_mutual & (gap < 2 * NEAR))[:, None], self.minima.point[nearest], basins)

    def shares(self) -> Tensor:
        """Return the share (B,) of the draws that is nearest to each of :meth:`basins`."""
        local, basins = self.linearisation, self.target.basins
        scale = torch.maximum(basins.amax(0) - basins.amin(0), 6 * local.standard_error).clamp(min=1e-300)
        nearest = ((self.target.draws.points[:, None] - basins) / scale).square().sum(-1).argmin(1)
        return torch.nn.functional.one_hot(nearest, len(basins)).to(basins).mean(0)


def minimise_pinned(formula: BatchLoss, start: Tensor, others: Minima, span: Tensor) -> Minima:
    """Minimise from ``start`` (1, q) with the pinned parameters held, and keep those ``others`` apart from it."""
    found = working_minima(formula.objective().minima(start, formula.box(start)))
    apart = ((others.point - found.point).abs() > NEAR * span).any(1)
    return join(found, select(others, apart))


def prefer_bound(solution: Solution) -> Solution:
    """Apply the rule for bounds.

    Where the discrepancy is least on a bound, δ is not orthogonal to that parameter's sensitivity. So the parameter is
    held there and left out of the projection, and the loss is minimised over the rest. The parameters of a constraint
    are held likewise, where the estimated L2 loss is least on it.
    """
    local = solution.linearisation
    formula = solution.formula.holding(local.pressed)
    if not formula.pinned:
        return solution
    minima = minimise_pinned(formula, local.point[None], solution.minima, local.span)
    return replace(solution, formula=formula, minima=minima)


_SETTLED = 0.2  # the shift between two rules, in standard errors, that adds only 4% to the variance
_EXACT = 1e-6  # of the span: the least standard error that is counted, for data with no noise


def refine(solution: Solution, targets: Refinements) -> Solution:
    """Move to finer quadrature until neither θ̂ nor the interval's centre shifts by a noticeable amount."""
    domain = solution.problem.domain
    if domain.given:
        return _checked(solution, targets)
    # The largest of q shifts is larger than a typical one by about this factor.
    settled = _SETTLED * math.sqrt(max(math.log(solution.problem.space.size), 1))
    coarse = solution.target
    while rule := domain.finer(coarse.model.problem.quadrature):
        finer = targets.after(coarse, rule)
        # While the interval's centre still moves, the method's own loss need not be minimised.
        if _shift(coarse, coarse.basins, finer.basins[0]) <= settled or domain.finer(rule) is None:
            solution = _solve_on(solution, coarse, finer)
            if solution.shift <= settled:
                break
        coarse = finer
    return solution


def _checked(solution: Solution, targets: Refinements) -> Solution:
    """Keep the solution on the user's own nodes, and note how far a standard rule would move it."""
    own, rule = solution.target, solution.problem.domain.finer(solution.problem.quadrature)
    try:
        return replace(solution, shift=_solve_on(solution, own, targets.after(own, rule)).shift) if rule else solution
    except ValueError:  # the user's nodes may be avoiding where the simulator fails
        return solution


def _solve_on(solution: Solution, coarse: TargetPosterior, finer: TargetPosterior) -> Solution:
    """Find the same minima on the nodes of ``finer``, and note how far θ̂ or the centre is from ``coarse``."""
    own, minima = solution.formula.model, solution.minima
    model = finer.model if own is solution.model else own.on(finer.model.problem.quadrature)
    formula = solution.formula.replace(model)
    if formula.pinned:
        start = torch.where(solution.linearisation.constrained, finer.basins[:1], minima.point[:1])
        minima = minimise_pinned(formula, start, minima, solution.linearisation.span)
    elif formula.uses_nodes:
        minima = find_again(formula.objective(), minima.point)
    shift = _shift(coarse, coarse.basins, finer.basins[0])
    if coarse is solution.target:
        shift = max(shift, _shift(coarse, solution.minima.point, minima.point[0]))
    return Solution(formula, minima, finer, shift)


def _shift(coarse: TargetPosterior, before: Tensor, after: Tensor) -> float:
    """Measure how far the point ``after`` is from the nearest of the minima ``before``, in standard errors."""
    local = coarse.linearisation
    exempt = local.on_ridge | local.on_bound | local.discrete
    error = torch.where(exempt, torch.inf, local.working_error.clamp(min=_EXACT * local.span))
    return float(((after - before).abs() / error).amax(1).min())


@dataclass(frozen=True)
class MethodOptions:
    """The user's choices about the method."""

    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    """The arguments of the method's formula."""


def read_method_options(method: str, eta: float | str = 1.0, penalty: str | None = None) -> MethodOptions:
    find_method(method)
    settings = read_penalty(eta, penalty)
    if method != "ppk" and (eta != 1 or penalty not in (None, "smoothed")):
        raise ValueError(f"eta and penalty belong to method 'ppk', but the method is {method!r}.")
    return MethodOptions(method, settings if method == "ppk" else {})


def solve(targets: Refinements, method_options: MethodOptions) -> Solution:
    """Minimise a method's loss. ``targets`` holds the model, and all else that does not depend on the method."""
    target = targets.first
    tuned = find_method(method_options.method).formula(target.model, **method_options.settings).tuned()
    if tuned.targets_l2 and not tuned.model.learns_discrepancy:
        return _best_fit(tuned, target)
    return settle(Solution(*minimise(tuned, target.basins), target), targets)


def settle(solution: Solution, targets: Refinements) -> Solution:
    """Apply the rule for bounds to a loss's minima, and refine the quadrature."""
    return refine(prefer_bound(solution), targets)


def _best_fit(formula: BatchLoss, target: TargetPosterior) -> Solution:
    """With no controls, every method that aims at θ* has the minima of the estimated L2 loss."""
    minima = target.loss.objective().minima(target.basins, iterations=0)
    formula = formula.holding(target.linearisation.pressed)
    return Solution(formula, minima._replace(value=formula.objective().values(minima.point)), target)


def estimate(targets: Refinements, method_options: MethodOptions) -> Solution:
    """Solve, and if that finds a better least-squares point, fit the model to its residuals and solve again."""
    solution = solve(targets, method_options)
    model = targets.first.model.refit(torch.cat([solution.minima.point, solution.target.basins]))
    if model is not targets.first.model:
        solution = solve(Refinements(model), method_options)
    return _polish_with_autograd(solution)


def _polish_with_autograd(solution: Solution) -> Solution:
    """Move θ̂ to the minimum with exact sensitivities, if it was found by differences and autograd works."""
    formula, start = solution.formula, solution.minima.point[:1]
    if not check_autograd(solution.problem, solution.point) or not formula.needs_sensitivities:
        return solution
    with solution.problem.simulator.sparingly(autograd=True):
        polished = formula.objective().minima(start, formula.box(start))
    others = select(solution.minima, slice(len(polished.point), None))
    return replace(solution, minima=join(polished, others))
