"""The end of a training loop: the full fit at the θ where it stopped."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchppk_emulators import CalibrationWarning

from .findings import gather
from .fit import Fit
from .inference.estimate import Solution, settle
from .inference.linearisation import least_interval
from .inference.target import Refinements
from .losses.batch_loss import BatchLoss, global_minima
from .losses.methods import METHODS
from .losses.module import Loss, loss_units
from .problem.copies import light_copy
from .search.objective import join, select
from .simulators.derivatives import no_graph
from .simulators.modules import LearningModule

__all__ = ["fit_of"]

_SHORT = 0.5  # standard errors from a minimum, which add a quarter to the squared error of the estimate
_DIGITS = 1e-5  # of a parameter's size: what training in float32 can settle, however small the noise
_ON_BOUND = 1e-3  # of its span: a logit reaches a bound only in the limit
_WORSE = 1e-4  # of the loss: minima that differ less are as good, as on a ridge


def fit_of(loss: Loss, progress: bool) -> Fit:
    """Run the stages of a calibration that the loss left out, and report them at the loss's present θ."""
    method = next(name for name, method in METHODS.items() if method.formula is type(loss.formula))
    with no_graph():
        formula, learnt = _snapshot(loss.formula)
        point = formula.problem.space.confine(loss._point().double())
        with formula.problem.simulator.sparingly():
            here = formula.objective().minima(point[None], iterations=0)
            if not len(here.point):
                raise ValueError(f"The simulator fails or returns NaN at theta = {loss.theta.tolist()}.")
            targets = Refinements(formula.model)
            minima = global_minima(formula, targets.first.basins)
            best = settle(Solution(formula, minima, targets.first), targets)
            findings = gather(best, method)
            doubts = [*_doubts(best, formula, point, minima.point[0]), *[_LEARNT] * learnt]
        space = formula.problem.space
        findings.theta, findings.loss = space.report(point), float(here.value * loss_units(formula.problem))
        findings.least_interval = space.report(least_interval(best.linearisation, point)).T
        findings.warnings[:0] = doubts
        solution = replace(best, minima=join(here, select(best.minima, slice(1, None))))
    for sentence in findings.warnings:
        warnings.warn(sentence, CalibrationWarning, stacklevel=3)
    return Fit(findings, solution, progress, loss._placement)


_LEARNT = (
    "The module's other weights were trained on the same measurements, and the interval takes them as exact. If they "
    "can do what θ does, θ is less certain than it shows."
)


def _snapshot(formula: BatchLoss) -> tuple[BatchLoss, bool]:
    """Copy the formula in float64, so that further training leaves it alone. Also say if the simulator has learnt."""
    functions = [adapter.function for adapter in formula.problem.simulator.adapters]
    learning = [(function, copy.deepcopy(function)) for function in functions if isinstance(function, LearningModule)]
    was_rounded = formula.problem.data.x.dtype != torch.float64
    formula = light_copy(formula, learning).double()
    model, problem = formula.model, formula.problem
    if learning:  # the residuals have changed since the discrepancy was fitted
        for _, snapshot in learning:
            snapshot.module.requires_grad_(False)
        stated = problem.observing(problem.observations.as_stated())
        return formula.replace(model.fit(stated, model.options)), True
    return formula.replace(model.under(model.priors)) if was_rounded else formula, False


def _doubts(best: Solution, formula: BatchLoss, point: Tensor, lowest: Tensor) -> list[str]:
    """Warn if ``point`` is short of the minimum that it leads to, or if that is not the ``lowest`` one."""
    space, objective = formula.problem.space, formula.objective()
    allowed = _SHORT * best.linearisation.standard_error + _DIGITS * space.magnitude(best.point)
    allowed = torch.where(best.linearisation.on_bound, _ON_BOUND * best.linearisation.span, allowed)
    reached = objective.minima(point[None]).point[0]
    doubts = []
    if ((point - reached).abs() > allowed).any() and ((point - best.point).abs() > allowed).any():
        doubts.append(
            f"Training stopped short of the minimum, which is at {space.describe(reached)}. Train for longer, lower "
            "the learning rate, or finish with torchppk.LevenbergMarquardt(loss).step()."
        )
    at_reached, at_lowest = objective.values(torch.stack([reached, lowest]))
    if ((reached - lowest).abs() > allowed).any() and at_reached - at_lowest > _WORSE * at_lowest.abs():
        doubts.append(
            f"Training is in a worse basin than the best one, which is at {space.describe(lowest)}. Start from there."
        )
    return doubts
