"""How well the fit does: the calibrated simulator's misfit, and the corrected prediction's error on left-out data.

Each fold is predicted by universal kriging from the other measurements, so θ is fitted again to first order while the
hyperparameters are held. With P the precision of the residuals r and w = P r, leaving out the fold B changes the
kriging weights to w − P[:, B] P[B, B]⁻¹ w[B]. So all the folds share one factorisation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special

from ..model.hyperparameters import Hyperparameters
from ..model.likelihood import choose_sample
from ..model.reality import slope_root
from ..model.residuals import Residuals
from ..problem.noise.covariances import to_host
from ..problem.noise.structures import FittedNoise
from ..simulators.row_policies import WholeSeries
from .estimate import Solution

__all__ = ["validate"]

_LEVEL = 0.95
_BLOCKS = 10  # folds of a series: longer than most noise is correlated, yet too short to change the fit much
_SAMPLE = 2048  # measurements, whose dense matrices take about a second; the responses share them
_LEAST_SAMPLE = 256  # of each response


class _Sample(NamedTuple):
    """The m measurements at ``places`` of one response, their sensitivities (m, q) and the labels of their folds."""

    residuals: Residuals
    places: torch.Tensor
    sensitivities: np.ndarray
    fold: np.ndarray


def validate(solution: Solution) -> tuple[dict[str, list[float | None]], str | None]:
    """Return the columns of ``Fit.validation``, with an entry for each response, and a word for what a fold is."""
    problem = solution.problem
    data, stated = problem.data, problem.observations.stated
    simulated = problem.at_data(solution.point[None])[0]
    misfit = data.y - simulated[data.setting] * data.scale
    missing: list[float | None] = [None] * len(data.names)
    table = {"rmse_simulator": misfit.square().nanmean(0).sqrt().tolist(), "rmse_left_out": missing, "covers": missing}
    left_out = None
    if data.controls:
        samples, left_out = _choose_samples(solution)
        table["rmse_left_out"], table["covers"] = _cross_validate(solution, samples)
    if stated.is_known and not (stated.form.power or stated.form.grouped):  # with those, only a part is known
        table["chi2"] = _chi_squares(solution, simulated)
    return table, left_out


def _chi_squares(solution: Solution, simulated: torch.Tensor) -> list[float | None]:
    """Return each response's χ² about the ``simulated`` values (settings, k), under the noise that was given."""
    observations = solution.problem.observations
    observations = observations.under(FittedNoise.plain(len(observations.responses)))
    found: list[float | None] = []
    by_response = observations.split(observations.residuals(simulated))
    for response, residuals in zip(observations.responses, by_response, strict=True):
        assert response.known_variance is not None
        squares = float(response.noise.whiten(residuals).square().sum()) + response.scatter
        found.append(squares / response.known_variance)
    return found


def _choose_samples(solution: Solution) -> tuple[list[_Sample], str]:
    forms = solution.model.noise_forms()
    size = max(_SAMPLE // len(forms.residuals), _LEAST_SAMPLE)
    samples, kinds = [], []
    for residuals, likeliest in zip(forms.residuals, forms.likeliest, strict=True):
        chosen = choose_sample(residuals.order(likeliest.noise), size, is_independent=True)
        index = torch.as_tensor(chosen, device=residuals.x.device)
        sensitivities = to_host(forms.tangent[1][residuals.setting[index], residuals.column])
        fold, kind = _folds(solution, residuals, likeliest)
        samples.append(_Sample(residuals, index, sensitivities, fold[chosen]))
        kinds.append(kind)
    return samples, " or ".join(dict.fromkeys(kinds))


def _folds(solution: Solution, residuals: Residuals, likeliest: Hyperparameters) -> tuple[np.ndarray, str]:
    """Return each measurement's fold (n,), and a word for the folds. Measurements that share errors stay together."""
    noise = likeliest.noise
    if noise.groups is not None:
        return to_host(noise.groups), "groups"
    if noise.series is not None:
        position = noise.series.position
    elif isinstance(solution.problem.simulator.row_policy, WholeSeries):
        position = residuals.rows
    else:
        return to_host(residuals.setting), "settings"
    values, rank = np.unique(to_host(position), return_inverse=True)
    return rank * _BLOCKS // len(values), "blocks"


def _cross_validate(solution: Solution, samples: Sequence[_Sample]) -> tuple[list[float | None], list[float | None]]:
    """Return each response's root mean square error, and the share of measurements within their band.

    The prediction is made under the working noise. Its band is that of the likeliest, widened by their difference.
    """
    forms, scales = solution.model.noise_forms(), solution.problem.data.scale.tolist()
    working = likeliest = _leave_out(solution, samples, forms.working)
    if any(one is not other for one, other in zip(forms.working, forms.likeliest, strict=True)):
        likeliest = _leave_out(solution, samples, forms.likeliest)
    tail = (1 + _LEVEL) / 2
    students = special.stdtrit(solution.model.over_forms().freedom, tail)
    rmse: list[float | None] = []
    covers: list[float | None] = []
    for (error, _), (other_error, variance), scale, student in zip(working, likeliest, scales, students, strict=True):
        half_width = np.sqrt(student**2 * variance + (special.ndtri(tail) * (error - other_error)) ** 2)
        rmse.append(scale * math.sqrt(np.mean(error**2)))
        covers.append(float(np.mean(np.abs(error) <= half_width)))
    return rmse, covers


def _leave_out(
    solution: Solution, samples: Sequence[_Sample], hyperparameters: Sequence[Hyperparameters]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each response's errors (m,) in predicting a measurement without its fold, and their variances (m,)."""
    systems = [_KrigingSystem(sample, own) for sample, own in zip(samples, hyperparameters, strict=True)]
    information = sum(system.precision_trend.T @ system.sample.sensitivities for system in systems)
    score = sum(system.precision_trend.T @ system.values for system in systems)
    extent = solution.problem.space.extent(solution.model.pilot.point).cpu()
    root = slope_root(torch.as_tensor(information), extent).numpy()
    return [system.leave_out(root, root @ root.T @ score) for system in systems]


class _KrigingSystem:
    """One response's sample under fixed hyperparameters, as dense matrices on the host."""

    def __init__(self, sample: _Sample, hyperparameters: Hyperparameters) -> None:
        prior, family = hyperparameters.prior, hyperparameters.noise.subset(sample.places)
        x = sample.residuals.x[sample.places]
        self.sample, self.values = sample, to_host(sample.residuals.values[sample.places])
        noise = prior.noise_variance * to_host(family.without_extra().covariance(hyperparameters.shape).matrix())
        self.new_variance = noise.diagonal()
        self.noise = noise if family.extra is None else noise + np.diag(prior.noise_variance * to_host(family.extra))
        covariance = prior.variance * to_host(prior.covariance(x, x)) + self.noise
        self.precision = linalg.cho_solve(linalg.cho_factor(covariance), np.eye(len(x)))
        self.precision_trend = self.precision @ sample.sensitivities

    def leave_out(self, root: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each measurement's error and predictive variance when its fold is left out.

        ``slopes`` (q,) are fitted to all the responses, and ``root`` (q, q) is a square root of their covariance.
        """
        absorbed = self.precision_trend @ root
        precision = self.precision - absorbed @ absorbed.T
        weights = self.precision @ self.values - self.precision_trend @ slopes
        noise_share = self.noise @ precision
        error, variance = self.noise @ weights, self.noise.diagonal() - (noise_share * self.noise).sum(1)
        for label in np.unique(self.sample.fold):
            fold = np.flatnonzero(self.sample.fold == label)
            block = np.ix_(fold, fold)
            smoother = np.eye(len(fold)) - noise_share[block]
            gain = smoother @ linalg.pinvh(precision[block], check_finite=False)
            error[fold] += gain @ weights[fold]
            variance[fold] += (gain * smoother).sum(1)
        return error, variance.clip(min=0) + self.new_variance
