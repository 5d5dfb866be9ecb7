"""Leave-one-out cross-validation over whole runs, to choose an emulator's form and kernel, and to judge it."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .gaps import condition
from .hyperparameters import HyperparameterSearch, first_known
from .kriging import Hyperparameters
from .predictor import FORMS, Predictor, RunOutputs
from .shared.bfgs import Minima

__all__ = ["LeaveOneOut", "accuracy", "choose_form", "leave_one_out", "poor_fit"]


_MOST_ENTRIES = 10**8  # all the correlation matrices together may be as large as one is at the most runs
_CLEAR_GAIN = 2.0  # a gain must be this many standard errors, since one run can sway the mean left-out error
_POOR_R2 = 0.7


class Choice(NamedTuple):
    form: str
    hyperparameters: list[Hyperparameters]


class _Trial(NamedTuple):
    form: str
    modes: list[Minima]
    errors: Tensor
    """(m, r): the mean square error of each left-out run."""
    scores: Tensor
    shares: Tensor
    """(c,): each score's share of the squared errors in all the scores."""


def choose_form(
    inputs: Tensor, y: Tensor, nugget: bool | float | None, warp: bool | None, folds: list[list[int]] | None
) -> Choice:
    """Choose the form and then the kernel, for ``inputs`` (m, p) and ``y`` (m, k, r).

    The shared form and the Matérn kernel stand unless another is clearly better. ``nugget`` and ``warp`` are as in
    ``GPEmulator.fit``.
    """
    search, outputs, targets = HyperparameterSearch(inputs, nugget), RunOutputs(y), _on_one_scale(y)

    def choice(form: str, modes: list[Minima]) -> Choice:
        return Choice(form, [search.hyperparameters(mode) for mode in modes])

    def attempt(form: str, modes: list[Minima]) -> _Trial:
        predictor = condition(inputs, outputs, None, *choice(form, modes), folds)
        of_scores = torch.cat([process.held_out().error.square().sum(0) for process in predictor.processes])
        errors = predictor.held_out_errors().square().nanmean(1).nan_to_num(0.0)
        return _Trial(form, modes, errors, predictor.scores, of_scores / of_scores.sum())

    # One more number fitted for each input gains about this much by itself.
    optimism = inputs.shape[1] / len(inputs)
    shared_modes, is_single = search.find(targets), y[0].numel() == 1
    if 2 * len(y) ** 2 > _MOST_ENTRIES or (is_single and warp is not None):
        return choice("shared", [search.warp(shared_modes[0], targets) if warp else shared_modes[0]])

    trials = [attempt("shared", [mode]) for mode in (shared_modes[:1] if is_single else shared_modes)]
    best = shared = max(trials, key=lambda trial: float(_gains(trial, trials[0]).mean()))
    start, best_plan = shared.modes[0], list[Tensor | None]([None])
    for name, form in FORMS.items():
        plan = form.plan(y, shared.scores, shared.shares)
        if plan and len(plan) * len(y) ** 2 <= _MOST_ENTRIES:
            rival = attempt(name, [start if own is None else search.adapt(start, own) for own in plan])
            if _is_clearly_better(rival, best, optimism):
                best, best_plan = rival, plan
    if warp is False:
        return choice(best.form, best.modes)

    of_all = cache(lambda: search.warp(start, targets))
    pairs = zip(best.modes, best_plan, strict=True)
    warped = [of_all() if own is None else search.warp(mode, own) for mode, own in pairs]
    is_taken = warp or _is_clearly_better(attempt(best.form, warped), best, optimism)
    return choice(best.form, warped if is_taken else best.modes)


def _is_clearly_better(rival: _Trial, incumbent: _Trial, optimism: float) -> bool:
    gains = _gains(rival, incumbent)
    return bool(gains.mean() > max(optimism, _CLEAR_GAIN * float(gains.std()) / len(gains) ** 0.5))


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


def accuracy(errors: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return each response's mean square error and R², from the ``errors`` (m, k, r) in its ``outputs``.

    A response that never changes is predicted perfectly.
    """
    squared, change = errors.square().nanmean((0, 1)), (outputs - first_known(outputs)).reshape(errors.shape)
    between_runs = (change - change.nanmean(0)).square().nanmean((0, 1))
    return squared, 1 - (squared / between_runs).nan_to_num(0.0, 0.0)


def leave_one_out(predictor: Predictor, outputs: Tensor) -> LeaveOneOut:
    errors = predictor.held_out_errors()
    sd = predictor.held_out_variances().sqrt().reshape(outputs.shape)
    squared, r2 = accuracy(errors, outputs)
    predicted = outputs - errors.reshape(outputs.shape)
    return LeaveOneOut(outputs, predicted, sd, math.sqrt(squared.mean()), float(r2.mean()))


def poor_fit(predictor: Predictor, outputs: Tensor, names: list[str] | None) -> list[str]:
    """Return a sentence on the worst of the responses ``names``, if it is predicted poorly."""
    squared, r2 = accuracy(predictor.held_out_errors(), outputs)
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
