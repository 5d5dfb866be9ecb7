"""Leave-one-out cross-validation over whole runs, to choose an emulator's form and to say how well it predicts."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .gaps import condition
from .kriging import HyperparameterSearch, first_known
from .predictor import FORMS, Predictor
from .shared.bfgs import Minima

__all__ = ["LeaveOneOut", "choose_form", "leave_one_out", "poor_fit"]


_MOST_ENTRIES = 10**8  # all the correlation matrices together may be as large as one is at the most runs
_CLEAR_GAIN = 2.0  # a gain must be this many standard errors, since one run can sway the mean left-out error
_POOR_R2 = 0.7


class Choice(NamedTuple):
    form: str
    lengthscales: Tensor
    nuggets: Tensor


class _Trial(NamedTuple):
    choice: Choice
    modes: list[Minima]
    errors: Tensor
    """(m, r): the mean square error of each left-out run."""
    scores: Tensor
    shares: Tensor
    """(c,): each score's share of the squared errors in all the scores."""


def choose_form(inputs: Tensor, y: Tensor, nugget: bool | float | None, folds: list[list[int]] | None) -> Choice:
    """Choose the form for ``inputs`` (m, p) and ``y`` (m, k, r): the shared one, unless another is clearly better."""
    search = HyperparameterSearch(inputs, nugget)
    shared_modes = search.find(_on_one_scale(y))
    if y[0].numel() == 1 or 2 * len(y) ** 2 > _MOST_ENTRIES:
        return Choice("shared", *search.hyperparameters(shared_modes[:1]))

    def attempt(form: str, modes: list[Minima]) -> _Trial:
        choice = Choice(form, *search.hyperparameters(modes))
        predictor = condition(inputs, y, None, *choice, folds)
        of_scores = torch.cat([process.held_out().error.square().sum(0) for process in predictor.processes])
        errors = predictor.held_out_errors().square().nanmean(1).nan_to_num(0.0)
        return _Trial(choice, modes, errors, predictor.scores, of_scores / of_scores.sum())

    trials = [attempt("shared", [mode]) for mode in shared_modes]
    best = shared = max(trials, key=lambda trial: float(_gains(trial, trials[0]).mean()))
    for name, form in FORMS.items():
        plan = form.plan(y, shared.scores, shared.shares)
        if not plan or len(plan) * len(y) ** 2 > _MOST_ENTRIES:
            continue
        start = shared.modes[0]
        rival = attempt(name, [start if targets is None else search.adapt(start, targets) for targets in plan])
        gains = _gains(rival, best)
        optimism = inputs.shape[1] / len(inputs)  # what fitting more lengthscales to the same runs gains by itself
        if gains.mean() > max(optimism, _CLEAR_GAIN * float(gains.std()) / len(gains) ** 0.5):
            best = rival
    return best.choice


def _gains(rival: _Trial, incumbent: _Trial) -> Tensor:
    """Return by how much ``rival`` predicts each run better, (m,), relative to each response's usual error."""
    rival_errors, incumbent_errors = rival.errors.sqrt(), incumbent.errors.sqrt()
    usual = (rival_errors + incumbent_errors).mean(0)
    return ((incumbent_errors - rival_errors) / usual).nan_to_num(0.0, 0.0, 0.0).mean(1)


def _on_one_scale(y: Tensor) -> Tensor:
    """Return the changes between runs, (m, k · r), scaled so that each response's greatest change is 1."""
    change = y - first_known(y)
    greatest = change.abs().nan_to_num(0.0).amax((0, 1))
    return (change / torch.where(greatest > 0, greatest, 1.0)).mT.flatten(1)


class LeaveOneOut(NamedTuple):
    """Each whole run predicted from the others, at the fitted lengthscales.

    The tensors are shaped as the outputs, and are NaN where those are.
    """

    observed: Tensor
    mean: Tensor
    sd: Tensor
    rmse: float
    r2: float
    """The share of the variance between runs that is explained, on average over the responses."""


def _scores(errors: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return each response's mean square error and R². One that never changes is predicted perfectly."""
    squared, change = errors.square().nanmean((0, 1)), (outputs - first_known(outputs)).reshape(errors.shape)
    between_runs = (change - change.nanmean(0)).square().nanmean((0, 1))
    return squared, 1 - (squared / between_runs).nan_to_num(0.0, 0.0)


def leave_one_out(predictor: Predictor, outputs: Tensor) -> LeaveOneOut:
    errors = predictor.held_out_errors()
    sd = predictor.held_out_variances().sqrt().reshape(outputs.shape)
    squared, r2 = _scores(errors, outputs)
    predicted = outputs - errors.reshape(outputs.shape)
    return LeaveOneOut(outputs, predicted, sd, math.sqrt(squared.mean()), float(r2.mean()))


def poor_fit(predictor: Predictor, outputs: Tensor, names: list[str] | None) -> list[str]:
    """Return a sentence on the worst of the responses ``names``, if it is predicted poorly."""
    squared, r2 = _scores(predictor.held_out_errors(), outputs)
    worst, poor = int(r2.argmin()), int((r2 < _POOR_R2).sum())
    if not poor:
        return []
    subject = ""
    if len(r2) > 1:
        name = repr(names[worst]) if names else f"column {worst}"
        subject = f" for {poor} of its {len(r2)} responses, and worst for {name}"
    return [
        f"The emulator's leave-one-out fit is poor{subject}: it explains {max(float(r2[worst]), 0):.0%} of the runs' "
        f"variance (RMSE {math.sqrt(squared[worst]):.3g}). Add runs, or narrow the ranges that they cover."
    ]
