"""One response's residuals at θ₀, from which its noise and its discrepancy are learnt."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import LogMarginalPosterior

from ..problem.noise.covariances import to_host
from ..problem.noise.structures import LEFT_OUT, FittedStructure, NoiseFamily, NoiseStructure
from ..problem.observations import Observations
from .gaussian_process import DiscrepancyPrior, ExactSolver
from .likelihood import GPOptions, PriorFamily, choose_sample, families, orthonormal_span
from .posing import Problem

__all__ = ["FAINT", "NOISELESS", "Residuals", "split_residuals"]

NOISELESS = 1e-12
"""A variance, in units of the response's scale, below which residuals are rounding."""
FAINT = 1e-6
"""A nugget below which the noise is too faint for its form to show or to matter."""

_LEAST_FREEDOM = 2  # with fewer degrees of freedom left, none can be spared for the trend
_FEWEST_TIED = 3  # settings with the same extreme reading; two may share it by chance
_LEAST_TIED_SHARE = 0.05  # of the readings; fewer lower the estimate of the noise's sd by under 3%
_KRIGED_FROM = 384  # measurements, which give ζ̂ well enough for the size of the noise
_MOST_T_STATISTIC = 3.0  # of the residuals along a sensitivity; beyond it, θ₀ was not free to remove them


@dataclass(frozen=True)
class Residuals:
    """The residuals of the response ``column``, in units of its scale, and the ``family`` of its discrepancy priors."""

    observations: Observations
    column: int
    family: PriorFamily
    simulated: Tensor
    """(settings,): the simulator at θ₀."""
    sensitivities: Tensor
    """(t, settings): the sensitivities that serve as the trend."""
    reality: Tensor | None = None
    """(n,): an estimate ζ̂ for noise that grows with reality. It overrides that of the observations."""

    @cached_property
    def rows(self) -> Tensor:
        """(n,): the row of y of each measurement."""
        return self.observations.measured(self.column)

    @cached_property
    def setting(self) -> Tensor:
        return self.observations.data.setting[self.rows]

    @cached_property
    def x(self) -> Tensor:
        return self.observations.data.x[self.rows]

    @cached_property
    def values(self) -> Tensor:
        """The residuals (n,): measured minus simulated."""
        data = self.observations.data
        return data.y[self.rows, self.column] / data.scale[self.column] - self.simulated[self.setting]

    @cached_property
    def trend(self) -> Tensor:
        """The sensitivities (t, n) at each measurement."""
        return self.sensitivities[:, self.setting]

    @property
    def working(self) -> FittedStructure:
        """The form of noise under which θ is estimated, as it has been fitted so far."""
        return self.observations.fitted.forms[self.column]

    @cached_property
    def at_limit(self) -> np.ndarray:
        """A mask (n,) of the readings that are tied at the least or the greatest value, such as empty bins.

        They show none of the noise, so they would pull its estimate to zero. If the rest are too few to estimate it
        from, none is marked.
        """
        y = to_host(self.observations.data.y[self.rows, self.column])
        settings = to_host(self.setting)
        tied = _tied_at_minimum(y, settings) | _tied_at_minimum(-y, settings)
        return tied & ((~tied).sum() >= len(self.sensitivities) + _LEAST_FREEDOM)

    def noise(self, form: NoiseStructure) -> NoiseFamily:
        return self.observations.family(self.column, form, self.reality)

    def order(self, noise: NoiseFamily) -> np.ndarray:
        """Sort the measurements so that neighbours stand together, whatever the order of the user's rows."""
        keys = [to_host(self.setting)]
        if noise.series is not None:
            keys += [to_host(noise.series.position), to_host(noise.series.label)]
        if noise.groups is not None and not (noise.series is not None and noise.series.crosses_groups):
            keys.append(to_host(noise.groups))
        return np.lexsort(keys)

    def sample(self, noise: NoiseFamily, size: int) -> Tensor:
        """Choose at most ``size`` measurements, leaving out readings at a limit and gross outliers."""
        order = self.order(noise)
        order = order[~self.at_limit[order]]
        if noise.extra is not None:
            order = order[to_host(noise.extra)[order] < LEFT_OUT]
        is_independent = noise.series is None and noise.groups is None
        return torch.as_tensor(choose_sample(order, size, is_independent), device=self.x.device)

    def pooled_evidence(self) -> LogMarginalPosterior:
        """The likelihood of the observations, under the noise that ``family`` was made with."""
        response = self.family.response
        return self.family.evidence(response.mean - self.simulated[response.rows], self.sensitivities[:, response.rows])

    def evidence(self, index: Tensor) -> LogMarginalPosterior:
        """The likelihood of these measurements under even noise, with nothing pooled."""
        return self.family.evidence_at(self.x[index], self.values[index], self.trend[:, index])

    def with_reality(self, prior: DiscrepancyPrior, noise: NoiseFamily, shape: Tensor) -> Residuals:
        """The same residuals with ζ̂ at each measurement, by universal kriging under these hyperparameters."""
        index = self.sample(noise, _KRIGED_FROM)
        covariance = noise.subset(index).covariance(shape).scaled(prior.nugget)
        solver = ExactSolver(prior.covariance, self.x[index], covariance)
        trend = orthonormal_span(self.trend).T
        gram, coefficients = solver.gram_and_coefficients(torch.cat([trend, self.values[None]])[:, index])
        slopes = torch.linalg.pinv(gram[:-1, :-1], hermitian=True) @ gram[:-1, -1]
        smooth = solver.smooth(coefficients[-1] - slopes @ coefficients[:-1], self.observations.data.settings)
        return replace(self, reality=(self.simulated + smooth)[self.setting] + slopes @ trend)


def _tied_at_minimum(y: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Mark the readings (n,) that equal the least, if there are more of them than rounding would explain."""
    tied = y == y.min()
    next_least = np.min(y, where=~tied, initial=np.inf)
    is_common = len(np.unique(settings[tied])) >= _FEWEST_TIED and tied.mean() >= _LEAST_TIED_SHARE
    return tied & (is_common and tied.sum() > (y == next_least).sum())  # the tail of rounded noise thins out


def split_residuals(problem: Problem, options: GPOptions, values: Tensor, jacobian: Tensor) -> list[Residuals]:
    """Make each response's residuals from ``values`` (settings, k) and ``jacobian`` (settings, k, q) at θ₀."""
    stated = problem.observations.as_stated()
    found = []
    for column, (family, response) in enumerate(zip(families(problem, options), stated.responses, strict=True)):
        simulated, sensitivities = values[:, column], jacobian[:, column].T
        residual = response.noise.whiten(response.mean - simulated[response.rows])
        is_free = _is_free(residual, response.noise.whiten(sensitivities[:, response.rows]))
        trend = sensitivities[is_free]
        rank = orthonormal_span(trend[:, response.rows]).shape[1]
        if response.known_variance is None and len(residual) + response.repeats - rank < _LEAST_FREEDOM:
            trend = trend[:0]
        found.append(Residuals(problem.observations, column, family, simulated, trend))
    return found


def _is_free(residual: Tensor, sensitivities: Tensor) -> Tensor:
    """Test whether least squares left ``residual`` (m,) orthogonal to each of ``sensitivities`` (q, m), by a t test.

    Where a bound or another response held θ₀ back, what lies along a sensitivity is discrepancy, not trend.
    """
    cosines = torch.nn.functional.cosine_similarity(sensitivities, residual[None], eps=1e-100).square()
    return (len(residual) - 1) * cosines <= _MOST_T_STATISTIC**2 * (1 - cosines)
