"""Outliers and heavy tails, both found by comparing each measurement with what the others predict.

Many measurements are taken in blocks of neighbours, so that the time is linear in their number. Their factorisations
are torch's, and their products too small for threads, since NumPy's and torch's threads slow each other severalfold.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.noise.covariances import to_host
from ..problem.noise.structures import LEFT_OUT, MOST_EXTRA
from .fitting import GaussianFit, fit_gaussian, with_extra
from .hyperparameters import Hyperparameters
from .likelihood import orthonormal_span
from .pilot import find_pilot, refine_pilot, squared_error
from .residuals import FAINT, NOISELESS, Residuals

__all__ = ["fit_heavy_tails", "outlying", "set_outliers_aside", "suspects_in"]


_BLOCK = 128
_LOOSE = 100.0  # the trend's prior variance, relative to that of the residuals: nearly flat, and still safe to factor
_MOST_SUSPECTS = 0.2  # of a block
_FEWEST_LEFT = 3  # degrees of freedom, with fewer of which nothing stands out


class PredictionErrors(NamedTuple):
    """The leave-one-out errors of one response. Each field is (n,)."""

    error: np.ndarray
    """Measured less predicted, in units of the response's scale."""
    variance: np.ndarray
    """The error's variance were the tails light, relative to the variance of a typical measurement."""
    score: np.ndarray
    """The error over its standard deviation, whose size the other measurements give."""
    freedom: np.ndarray

    def outlying(self, level: float) -> np.ndarray:
        """Mark the outliers. Gaussian noise would have any marked with the probability ``level``."""
        return _is_outlying(self.score, self.freedom, level / len(self.score))


def _is_outlying(score: np.ndarray, freedom: np.ndarray, chance: float) -> np.ndarray:
    return (freedom >= _FEWEST_LEFT) & (2 * special.stdtr(np.maximum(freedom, 1), -np.abs(score)) < chance)


class _Block(NamedTuple):
    """Neighbouring measurements of one response. Variances are relative to that of a typical measurement."""

    members: np.ndarray
    """Their places among the response's measurements."""
    values: np.ndarray
    covariance: np.ndarray
    """The covariance of the discrepancy plus the noise."""
    trend: np.ndarray
    """(m, t): a root of the covariance that unknown slopes add."""
    extra: np.ndarray
    at_limit: np.ndarray
    """Readings that are tied at a limit. They show none of the noise, so they add no degree of freedom."""
    least_variance: float
    """The floor on a typical measurement's variance. Noise that was given may prove larger, but not smaller."""

    @property
    def counted(self) -> np.ndarray:
        return self.extra < LEFT_OUT

    @property
    def freedom(self) -> int:
        return int((self.counted & ~self.at_limit).sum()) - self.trend.shape[1]

    @property
    def with_trend(self) -> np.ndarray:
        return self.covariance + np.einsum("it,jt->ij", self.trend, self.trend)

    def precision(self) -> np.ndarray:
        """Invert the covariance of the measurements that count."""
        kept = (self.with_trend + np.diag(self.extra))[self.counted][:, self.counted]
        return torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(kept))).numpy()

    def typical_variance(self, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        return np.maximum(squares / np.maximum(freedom, 1), self.least_variance)


def _blocks(residuals: Residuals, hyperparameters: Hyperparameters) -> Iterator[_Block]:
    (prior, _, noise, shape), n = hyperparameters, len(residuals.rows)
    extra = np.zeros(n) if noise.extra is None else to_host(noise.extra)
    light = noise.without_extra().covariance(shape)
    size = max(prior.nugget, FAINT)  # a user's smaller λ would leave nothing that can be inverted
    trend = to_host(orthonormal_span(residuals.trend)) * math.sqrt(_LOOSE * n * (1 + 1 / size))
    values, least_variance = to_host(residuals.values), noise.known_variance or NOISELESS
    for block in np.array_split(residuals.order(noise), math.ceil(n / _BLOCK)):
        index = torch.as_tensor(block, device=residuals.x.device)
        x = residuals.x[index]
        covariance = to_host(prior.covariance(x, x) / size + light.subset(index).matrix())
        at_limit = residuals.at_limit[block]
        yield _Block(block, values[block], covariance, trend[block], extra[block], at_limit, least_variance)


def prediction_errors(residuals: Residuals, hyperparameters: Hyperparameters) -> PredictionErrors:
    result = np.empty((len(PredictionErrors._fields), len(residuals.rows)))
    for block in _blocks(residuals, hyperparameters):
        result[:, block.members] = _predict(block)
    return PredictionErrors(*result)


def _predict(block: _Block) -> PredictionErrors:
    counted, precision = block.counted, block.precision()
    weights = np.einsum("ij,j", precision, block.values[counted])
    error, variance = np.empty((2, len(counted)))
    error[counted] = weights / precision.diagonal()
    variance[counted] = 1 / precision.diagonal() - block.extra[counted]
    cross = block.with_trend[~counted][:, counted]  # those that do not count are predicted by plain kriging
    error[~counted] = block.values[~counted] - cross @ weights
    variance[~counted] = block.with_trend.diagonal()[~counted] - np.einsum("ai,ij,aj->a", cross, precision, cross)
    variance = np.maximum(variance, NOISELESS)
    squares = np.full_like(error, weights @ block.values[counted])
    squares[counted] -= weights * error[counted]
    freedom = block.freedom - counted
    score = error / np.sqrt(variance * block.typical_variance(squares, freedom))
    return PredictionErrors(error, variance, score, freedom)


def find_suspects(residuals: Residuals, hyperparameters: Hyperparameters, level: float) -> np.ndarray:
    """Mark the measurements (n,) that count, and that Rosner's test at this ``level`` finds to be outliers."""
    n = len(residuals.rows)
    suspects = np.zeros(n, dtype=bool)
    if hyperparameters.prior.nugget <= FAINT * residuals.family.kernel_variance:
        return suspects
    for block in _blocks(residuals, hyperparameters):
        suspects[_rosner(block, level / n)] = True
    return suspects


def _rosner(block: _Block, chance: float) -> np.ndarray:
    """Leave out the worst measurement, again and again. All up to the last that stands out are outliers.

    So several outliers cannot hide each other by raising the estimate of the noise.
    """
    precision, values = block.precision(), block.values[block.counted]
    diagonal, is_left = precision.diagonal().copy(), np.ones(len(values), dtype=bool)
    removed = np.zeros((int(_MOST_SUSPECTS * len(values)), len(values)))  # the rest have precision − removedᵀ removed
    weights, worst, gains, others = np.einsum("ij,j", precision, values), [], [], []
    for update in removed:
        gain = np.divide(weights**2, diagonal, out=np.zeros_like(values), where=is_left)
        i = int(gain.argmax())
        if not gain[i] > 0:
            break
        update[:] = (precision[i] - removed[:, i] @ removed) / math.sqrt(diagonal[i])
        diagonal -= update**2
        is_left[i], values[i] = False, 0.0
        weights = np.einsum("ij,j", precision, values) - removed @ values @ removed
        worst.append(i)
        gains.append(gain[i])
        others.append(values @ weights)
    freedom = block.freedom - 1 - np.arange(len(worst))
    scores = np.sqrt(gains / block.typical_variance(np.array(others), freedom))
    standing_out = np.flatnonzero(_is_outlying(scores, freedom, chance))
    count = standing_out.max(initial=-1) + 1
    return block.members[block.counted][worst[:count]]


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
    """Make a table (n, k) from a value for each measurement of each response. Gaps get 0."""
    table = torch.zeros_like(fit.problem.data.y)
    for column, values in enumerate(columns):
        table[fit.problem.observations.measured(column), column] = like(values, table)
    return table


def _errors(fit: GaussianFit, hyperparameters: list[Hyperparameters]) -> list[PredictionErrors]:
    return [prediction_errors(*pair) for pair in zip(fit.forms.residuals, hyperparameters, strict=True)]


def outlying(fit: GaussianFit) -> Tensor:
    """Mark the measurements (n, k) that lie too far from what the others predict.

    They must do so under both the working and the likeliest noise. Otherwise the first would blame readings where the
    noise is large, and the second fine detail that it takes for noise.
    """
    level = _CONVICTION / len(fit.problem.data.names)
    verdicts = []
    for hyperparameters in (fit.forms.working, fit.forms.likeliest):
        verdicts.append(_table(fit, (errors.outlying(level) for errors in _errors(fit, hyperparameters))) > 0)
    return verdicts[0] & verdicts[1]


def suspects_in(fit: GaussianFit) -> Tensor:
    """Mark the measurements (n, k) that Rosner's test finds to be outliers under the working noise."""
    level = _SUSPICION / len(fit.problem.data.names)
    pairs = zip(fit.forms.residuals, fit.forms.working, strict=True)
    return _table(fit, (find_suspects(*pair, level) for pair in pairs)) > 0


def _refit(fit: GaussianFit, extra: Tensor) -> GaussianFit:
    """Fit θ₀ and the hyperparameters again, with ``extra`` (n, k) added to each measurement's relative variance."""
    problem = with_extra(fit.problem, extra)
    before = with_extra(fit.problem, fit.problem.observations.fitted.extra)
    pilot = refine_pilot(problem, fit.pilot)
    if squared_error(problem).values(pilot.point[None]) < _GROSS * squared_error(before).values(fit.pilot.point[None]):
        found = find_pilot(problem, fit.forms.options.seed, checks_derivatives=False)
        values = squared_error(problem).values(torch.stack([found.point, pilot.point]))
        pilot = found if values[0] < values[1] else pilot
    return fit_gaussian(problem, fit.forms.options, pilot, extra)


def _without(fit: GaussianFit, aside: Tensor) -> GaussianFit:
    return _refit(fit, MOST_EXTRA * aside.to(fit.problem.data.y))


def set_outliers_aside(fit: GaussianFit) -> tuple[Tensor, GaussianFit]:
    """Mark the outliers (n, k), and fit the model without them."""
    aside = torch.zeros_like(fit.problem.data.y, dtype=torch.bool)
    cleaned = fit
    for _ in range(_TRIALS):
        suspects = aside | suspects_in(cleaned)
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
    """Fit by iteratively reweighted least squares, starting from the fit without its outliers."""
    fit = set_outliers_aside(fit)[1]
    for _ in range(_ROUNDS):
        before = fit.problem.observations.fitted.extra
        extra = _table(fit, map(_extra_variance, _errors(fit, fit.forms.working)))
        change = 1 / (1 + extra) - (1 if before is None else 1 / (1 + before))
        if change.abs().max() < _SETTLED:
            break
        fit = _refit(fit, extra)
    return fit
