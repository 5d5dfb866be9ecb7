"""Fits that measurements far from the rest do not sway: with heavy tails, or with the outliers set aside."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..discrepancy.hyperparameters import Hyperparameters
from ..discrepancy.prediction_errors import PredictionErrors, find_suspects, prediction_errors
from ..problem.noise.fitted import MOST_EXTRA
from .gaussian import GaussianFit, fit_gaussian, with_extra
from .least_squares import find_pilot, refine_pilot, squared_error

__all__ = ["fit_heavy_tails", "outlying", "set_outliers_aside"]

_SUSPICION = 0.01  # the chance that Gaussian noise is suspected of an outlier in any response, which costs a second fit
_CONVICTION = 0.005  # and that it is then said to have one
_TRIALS = 3  # rounds of suspicion: each may uncover outliers that the last one's hid
_GROSS = 0.5  # if less of the squared error is left without the suspects, they may have chosen θ₀'s basin
# With heavy tails, a measurement that is z > 2.5 standard deviations from its prediction has its variance raised
# (z / 2.5)³-fold. Gaussian noise then loses only 5% of its efficiency, and a gross error has no pull at all.
_CORE = 2.5
_POWER = 3
_ROUNDS = 8  # the weights usually settle in two to four
_SETTLED = 0.1  # the most by which a weight changes in the last round


def _table(fit: GaussianFit, columns: Iterable[np.ndarray]) -> Tensor:
    """(n, k), from a value for each measurement of each response. Gaps get 0."""
    table = torch.zeros_like(fit.problem.data.y)
    for column, values in enumerate(columns):
        table[fit.problem.observations.measured(column), column] = like(values, table)
    return table


def _errors(fit: GaussianFit, hyperparameters: list[Hyperparameters]) -> list[PredictionErrors]:
    return [prediction_errors(*pair) for pair in zip(fit.forms.residuals, hyperparameters, strict=True)]


def outlying(fit: GaussianFit) -> Tensor:
    """(n, k): the measurements that lie too far from what the others predict.

    They must do so under both the working and the likeliest noise. Otherwise the first would blame readings where the
    noise is large, and the second fine detail that it takes for noise.
    """
    level = _CONVICTION / len(fit.problem.data.names)
    verdicts = []
    for hyperparameters in (fit.forms.working, fit.forms.likeliest):
        verdicts.append(_table(fit, (errors.outlying(level) for errors in _errors(fit, hyperparameters))) > 0)
    return verdicts[0] & verdicts[1]


def _suspects(fit: GaussianFit) -> Tensor:
    level = _SUSPICION / len(fit.problem.data.names)
    pairs = zip(fit.forms.residuals, fit.forms.working, strict=True)
    return _table(fit, (find_suspects(*pair, level) for pair in pairs)) > 0


def _refit(fit: GaussianFit, extra: Tensor) -> GaussianFit:
    """θ₀ and all that follows it, with ``extra`` (n, k) added to each measurement's relative variance."""
    problem = with_extra(fit.problem, extra)
    before = with_extra(fit.problem, fit.problem.observations.fitted.extra)
    pilot = refine_pilot(problem, fit.pilot)
    if squared_error(problem).values(pilot.point[None]) < _GROSS * squared_error(before).values(fit.pilot.point[None]):
        found = find_pilot(problem, fit.forms.tuning.seed)
        values = squared_error(problem).values(torch.stack([found.point, pilot.point]))
        pilot = found if values[0] < values[1] else pilot
    return fit_gaussian(problem, fit.forms.tuning, pilot, extra)


def _without(fit: GaussianFit, aside: Tensor) -> GaussianFit:
    return _refit(fit, MOST_EXTRA * aside.to(fit.problem.data.y))


def set_outliers_aside(fit: GaussianFit) -> tuple[Tensor, GaussianFit]:
    """The outliers (n, k), and the fit without them."""
    aside = torch.zeros_like(fit.problem.data.y, dtype=torch.bool)
    cleaned = fit
    for _ in range(_TRIALS):
        suspects = aside | _suspects(cleaned)
        if suspects.equal(aside):
            break
        trial = _without(cleaned, suspects)
        convicted = suspects & outlying(trial)
        if not convicted.any():
            return convicted, fit
        if convicted.equal(aside):
            break
        aside = convicted
        cleaned = trial if convicted.equal(suspects) else _without(trial, convicted)
    return aside, cleaned


def _extra_variance(errors: PredictionErrors) -> np.ndarray:
    raised = np.maximum(np.abs(errors.score) / _CORE, 1) ** _POWER
    return np.minimum(errors.variance * (raised - 1), MOST_EXTRA)


def fit_heavy_tails(fit: GaussianFit) -> GaussianFit:
    """Iteratively reweighted, from the fit without its outliers."""
    fit = set_outliers_aside(fit)[1]
    for _ in range(_ROUNDS):
        before = fit.problem.observations.fitted.extra
        extra = _table(fit, map(_extra_variance, _errors(fit, fit.forms.working)))
        change = 1 / (1 + extra) - (1 if before is None else 1 / (1 + before))
        if change.abs().max() < _SETTLED:
            break
        fit = _refit(fit, extra)
    return fit
