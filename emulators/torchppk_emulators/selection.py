"""Choosing an emulator's form, by how well each predicts whole runs that were left out."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .forms import FORMS, Expansion
from .lengthscales import HyperparameterSearch
from .predictor import Predictor
from .shared.bfgs import Minima

__all__ = ["Choice", "choose_form"]

_MOST_ENTRIES = 10**8  # in the correlation matrices of all the processes: as many as one has at the most runs
_ADAPT_SIZE = 512  # runs on which each of several processes is fitted
_CLEAR_GAIN = 2.0  # standard errors. One run can sway the mean of the left-out errors.


class Choice(NamedTuple):
    form: str
    lengthscales: Tensor
    nuggets: Tensor


class _Trial(NamedTuple):
    choice: Choice
    modes: list[Minima]
    errors: Tensor
    """(m, r): the mean square error of each left-out run."""
    shares: Tensor
    """(c,): each score's share of the squared errors in all the scores."""


def choose_form(inputs: Tensor, y: Tensor, nugget: bool | float | None, folds: list[list[int]] | None) -> Choice:
    """For the runs ``inputs`` (m, p) and ``y`` (m, k, r). The shared form stands unless a rival is clearly better."""
    search = HyperparameterSearch(inputs, nugget)
    shared_modes = search.find(_on_one_scale(y))
    if y[0].numel() == 1 or 2 * len(y) ** 2 > _MOST_ENTRIES:
        return Choice("shared", *search.hyperparameters(shared_modes[:1]))

    def attempt(form: str, expansion: Expansion, modes: list[Minima]) -> _Trial:
        choice = Choice(form, *search.hyperparameters(modes))
        predictor = Predictor(inputs, expansion, None, choice.lengthscales, choice.nuggets, folds)
        of_scores = torch.cat([process.held_out().error.square().sum(0) for process in predictor.processes])
        return _Trial(choice, modes, predictor.held_out_errors().square().mean(1), of_scores / of_scores.sum())

    whole = FORMS["shared"].expand(y, 1)
    trials = [attempt("shared", whole, [mode]) for mode in shared_modes]
    best = shared = max(trials, key=lambda trial: float(_gains(trial, trials[0]).mean()))
    for name, form in FORMS.items():
        plan = form.plan(y, whole.scores[0], shared.shares)
        if not plan or len(plan) * len(y) ** 2 > _MOST_ENTRIES:
            continue
        start = shared.modes[0]
        modes = [start if targets is None else search.adapt(start, targets, _ADAPT_SIZE) for targets in plan]
        rival = attempt(name, form.expand(y, len(plan)), modes)
        gains = _gains(rival, best)
        flattery = inputs.shape[1] / len(inputs)  # what fitting more lengthscales to the same runs gains by itself
        if gains.mean() > max(flattery, _CLEAR_GAIN * float(gains.std()) / len(gains) ** 0.5):
            best = rival
    return best.choice


def _gains(rival: _Trial, holder: _Trial) -> Tensor:
    """(m,): by how much ``rival`` predicts each run better, relative to each response's usual error."""
    rival_errors, holder_errors = rival.errors.sqrt(), holder.errors.sqrt()
    usual = (rival_errors + holder_errors).mean(0)
    return ((holder_errors - rival_errors) / usual).nan_to_num(0.0, 0.0, 0.0).mean(1)


def _on_one_scale(y: Tensor) -> Tensor:
    """(m, k · r): the changes between runs, with every response's greatest change at 1."""
    change = y - y[0]
    greatest = change.abs().amax((0, 1))
    return (change / torch.where(greatest > 0, greatest, 1.0)).mT.flatten(1)
