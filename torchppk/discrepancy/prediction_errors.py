"""Each measurement against what the others predict for it. Outliers and heavy tails are both found from this.

Many measurements are taken in blocks of neighbours, so that the time is linear in their number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special

from ..problem.noise.fitted import LEFT_OUT
from ..problem.noise.host import to_host
from .correlated import orthonormal_span
from .hyperparameters import Hyperparameters
from .residuals import FAINT, NOISELESS, Residuals

__all__ = ["PredictionErrors", "find_suspects", "prediction_errors"]

_BLOCK = 128
_LOOSE = 100.0  # the trend's prior variance, relative to that of the residuals: nearly flat, and still safe to factor
_MOST_SUSPECTS = 0.2  # of a block
_FEWEST_LEFT = 3  # degrees of freedom, with fewer of which nothing stands out
_LEVERAGE = 0.5  # a measurement that takes more of a parameter to itself may have pulled θ₀ through it


class PredictionErrors(NamedTuple):
    """(n,) each."""

    error: np.ndarray
    """Measured less predicted, in units of the response's scale."""
    variance: np.ndarray
    """Of the error were the tails light, relative to the variance of a typical measurement."""
    score: np.ndarray
    """The error over its standard deviation, whose size the other measurements give."""
    freedom: np.ndarray

    def outlying(self, level: float) -> np.ndarray:
        """Gaussian noise would have any of them marked with the probability ``level``."""
        return _is_outlying(self.score, self.freedom, level / len(self.score))


def _is_outlying(score: np.ndarray, freedom: np.ndarray, chance: float) -> np.ndarray:
    return (freedom >= _FEWEST_LEFT) & (2 * special.stdtr(np.maximum(freedom, 1), -np.abs(score)) < chance)


class _Block(NamedTuple):
    """Variances are relative to that of a typical measurement."""

    members: np.ndarray
    """Their places among the response's measurements."""
    values: np.ndarray
    covariance: np.ndarray
    """Of the discrepancy and the noise."""
    trend: np.ndarray
    """(m, t): a root of the covariance that unknown slopes add."""
    extra: np.ndarray
    at_limit: np.ndarray
    """Readings that are tied at a limit. They show none of the noise, so they add no degree of freedom."""
    least_variance: float
    """Of a typical measurement. Noise that was given may prove larger, but not smaller."""

    @property
    def counted(self) -> np.ndarray:
        return self.extra < LEFT_OUT

    @property
    def freedom(self) -> int:
        return int((self.counted & ~self.at_limit).sum()) - self.trend.shape[1]

    def precision(self) -> np.ndarray:
        """Of the measurements that count."""
        matrix = self.covariance + self.trend @ self.trend.T + np.diag(self.extra)
        kept = matrix[np.ix_(self.counted, self.counted)]
        return linalg.cho_solve(linalg.cho_factor(kept, check_finite=False), np.eye(len(kept)), check_finite=False)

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
    weights = precision @ block.values[counted]
    # First as if none counted, and then rightly for those that do.
    whole = block.covariance + block.trend @ block.trend.T
    cross = whole[:, counted]
    error = block.values - cross @ weights
    variance = whole.diagonal() - (cross @ precision * cross).sum(1)
    error[counted] = weights / precision.diagonal()
    variance[counted] = 1 / precision.diagonal() - block.extra[counted]
    variance = np.maximum(variance, NOISELESS)
    squares = np.full_like(error, weights @ block.values[counted])
    squares[counted] -= weights * error[counted]
    freedom = block.freedom - counted
    score = error / np.sqrt(variance * block.typical_variance(squares, freedom))
    return PredictionErrors(error, variance, score, freedom)


def find_suspects(residuals: Residuals, hyperparameters: Hyperparameters, level: float) -> np.ndarray:
    """(n,): the measurements that count, and that Rosner's test at this ``level`` marks as outliers."""
    n = len(residuals.rows)
    suspects = np.zeros(n, dtype=bool)
    if hyperparameters.prior.nugget <= FAINT * residuals.family.kernel_variance:
        return suspects
    leverage = orthonormal_span(residuals.trend).square().sum(1)
    may_hide = bool(leverage.max() > _LEVERAGE)
    for block in _blocks(residuals, hyperparameters):
        suspects[_peel(block, level / n)] = True
        if may_hide:
            suspects[_peel(block._replace(trend=block.trend[:, :0]), level / n)] = True
    return suspects


def _peel(block: _Block, chance: float) -> np.ndarray:
    """Leave out the worst measurement, again and again. All up to the last that stands out are outliers.

    So several outliers cannot hide each other by raising the estimate of the noise.
    """
    precision, values = block.precision(), block.values[block.counted]
    is_left = np.ones(len(values), dtype=bool)
    worst, gains, others = [], [], []
    for _ in range(int(_MOST_SUSPECTS * len(values))):
        weights = precision @ values
        gain = np.divide(weights**2, precision.diagonal(), out=np.zeros_like(values), where=is_left)
        i = int(gain.argmax())
        if not gain[i] > 0:
            break
        precision = precision - np.outer(precision[i], precision[i] / precision[i, i])
        is_left[i] = False
        values = values * is_left
        worst.append(i)
        gains.append(gain[i])
        others.append(values @ precision @ values)
    freedom = block.freedom - 1 - np.arange(len(worst))
    scores = np.sqrt(gains / block.typical_variance(np.array(others), freedom))
    standing_out = np.flatnonzero(_is_outlying(scores, freedom, chance))
    count = standing_out.max(initial=-1) + 1
    return block.members[block.counted][worst[:count]]
