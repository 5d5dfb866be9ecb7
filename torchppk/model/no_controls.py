"""The model for a problem with no controls, whose data are repeated measurements of k responses.

There is no smoothness to learn δ from, so its prior is flat, and reality is estimated by the measurements' means. θ* is
the best fit in the metric of their covariance plus that of the simulator's own error, unless ``scales`` was given.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..problem.quadrature import sobol_points
from .calibration_model import CalibrationModel
from .gaussian_process import DiscrepancyPrior, MaternCovariance
from .likelihood import GPOptions
from .mixture import KNOWN_FREEDOM, RealityMixture
from .pilot import Pilot, find_pilot, refine_pilot
from .posing import Problem
from .reality import RealityPosterior
from .simulator_error import SimulatorError

__all__ = ["RepeatsModel", "knows_noise", "model_class", "noise_levels"]

_FEWEST_RESPONSES = 8  # with fewer, the spread of their variances cannot be told
_ENOUGH = 10  # degrees of freedom, with which a variance stands on its own
_LEAST_FREEDOM = 1e-2


class Variances(NamedTuple):
    values: np.ndarray
    freedom: np.ndarray


def moderate(scatter: np.ndarray, freedom: np.ndarray, units: Sequence[np.ndarray]) -> Variances:
    """Estimate the responses' variances from a few repeats of each, by empirical Bayes (Smyth, 2004).

    Left alone, the few that happen to be small would rule any weighted fit, so they are drawn towards one another.
    ``scatter`` holds the sums of squares. A response with no ``freedom`` takes the others' variance. The standard
    deviations may be alike in any of ``units``, and those in which they are most alike are used.
    """
    seen = freedom > 0
    if seen.sum() < _FEWEST_RESPONSES or freedom.min() >= _ENOUGH:
        pooled = scatter.sum() / freedom.sum()
        return Variances(
            np.where(seen, scatter / np.maximum(freedom, 1), pooled), np.where(seen, freedom, freedom.sum())
        )
    half = freedom[seen] / 2
    logs = np.log(scatter[seen] / 2) - special.digamma(half)
    unit = min((unit for unit in units if unit.all()), key=lambda unit: np.var(logs - 2 * np.log(unit[seen])))
    logs = logs - 2 * np.log(unit[seen])
    shared = _freedom_of(np.var(logs, ddof=1) - special.polygamma(1, half).mean(), freedom.sum())
    typical = np.exp(logs.mean() + special.digamma(shared / 2)) / (shared / 2)
    if shared == freedom.sum():  # they are all alike, and the plain mean is then the better estimate
        typical = (scatter / unit**2).sum() / shared
    return Variances(
        (shared * typical * unit**2 + scatter) / (shared + freedom), np.minimum(shared + freedom, freedom.sum())
    )


def _freedom_of(spread: float, most: float) -> float:
    """Find the degrees of freedom of a χ² whose logarithm has the variance ``spread``."""

    def excess(freedom: float) -> float:
        return float(special.polygamma(1, freedom / 2)) - spread

    if excess(most) >= 0:
        return most
    return _LEAST_FREEDOM if excess(_LEAST_FREEDOM) <= 0 else optimize.brentq(excess, _LEAST_FREEDOM, most)


_NUGGET = 1e-6  # δ's prior is a thousand times as wide as the noise: flat, but still well within float64
_ERROR_DRAWS = 1024  # they give the simulator's covariance to about 4%
_LEAST_VARIANCE = 1e-24  # in units of the scale: that of a fit which is exact to rounding
_MEMBERS = 32


def knows_noise(problem: Problem) -> bool:
    """Whether the noise was given or the repeats show it."""
    return any(r.known_variance is not None or r.repeats for r in problem.observations.responses)


def noise_levels(problem: Problem) -> Variances:
    """Return the variance of a typical measurement of each response, in units of its scale."""
    responses, scale = problem.observations.responses, problem.data.scale.cpu().numpy()
    if problem.observations.stated.is_known:
        return Variances(np.array([r.known_variance for r in responses]), np.full(len(responses), KNOWN_FREEDOM))
    scatter, freedom = np.array([(r.scatter, r.repeats) for r in responses]).T
    sizes = np.array([abs(float(r.mean.mean())) for r in responses])
    return moderate(scatter, freedom, [1 / scale, sizes])


def _covariance_of_means(problem: Problem) -> Tensor:
    """Return the covariance (k, k) that the noise gives to the responses' means."""
    observations = problem.observations
    if observations.stated.is_known:
        belongs = torch.nn.functional.one_hot(observations.columns, len(observations.responses)).T
        averaging = belongs / belongs.sum(1, keepdim=True).to(observations.mean)
        return averaging @ observations.dense() @ averaging.T
    counts = like([response.count for response in observations.responses], observations.mean)
    return torch.diag(like(noise_levels(problem).values.tolist(), counts) / counts)


def _error_covariance(error: SimulatorError, points: Tensor) -> Tensor:
    """Return the covariance (k, k) of the simulator's own error, averaged over ``points``, one for each draw.

    An emulator estimates it from m runs, and so finds directions among k responses that seem free of error, and are
    not. They would rule the metric, and draw θ to where the emulator reverts to its mean. So the correlations are
    shrunk by the share k / (k + m).
    """
    nothing = points.new_zeros(error.count, *error.problem.weights.shape)
    draws = torch.arange(error.count, device=points.device)
    errors = by_rows(partial(error.add, prepared=error.on_nodes), nothing, points, draws, width=error.width)[:, 0]
    covariance = errors.T @ errors / error.count
    emulators = error.problem.simulator.emulators.values()
    shrinkage = max((each.outputs / (each.outputs + each.function.run_count) for each in emulators), default=0.0)
    return torch.lerp(covariance, covariance.diagonal().diag(), shrinkage)


def _priors(problem: Problem, variances: list[float], nu: float) -> list[DiscrepancyPrior]:
    constant = MaternCovariance(problem.data.x[0], problem.data.x[0], nu)
    return [DiscrepancyPrior(constant, _NUGGET, max(variance, _LEAST_VARIANCE) / _NUGGET) for variance in variances]


def _in_metric(problem: Problem, covariance: Tensor) -> Problem:
    """Measure the problem by the inverse of ``covariance``, scaled so that the loss has the usual temperature."""
    pairs = zip(problem.observations.responses, noise_levels(problem).values.tolist(), strict=True)
    typical = len(covariance) / sum(response.count / variance for response, variance in pairs)
    return problem.measured_by(typical * torch.cholesky_inverse(torch.linalg.cholesky(covariance)))


def _fit_in_metric(problem: Problem, seed: int) -> tuple[Problem, Pilot]:
    """Find θ₀. The simulator's error depends on θ, so the search takes its mean over Θ, and the estimate that at θ₀."""
    space, noise = problem.space, _covariance_of_means(problem)
    error = SimulatorError(problem, _ERROR_DRAWS, np.random.default_rng([seed, 4]))
    if not error:
        problem = _in_metric(problem, noise)
        return problem, find_pilot(problem, seed)
    anywhere = space.sample(lambda n: space.from_cube(like(sobol_points(n, space.size, seed), noise)), error.count)
    pilot = find_pilot(_in_metric(problem, noise + _error_covariance(error, anywhere)), seed)
    problem = _in_metric(problem, noise + _error_covariance(error, pilot.point.expand_as(anywhere)))
    return problem, refine_pilot(problem, pilot)


def _spare(problem: Problem) -> int:
    return max(len(problem.data.names) - problem.space.size, 1)


class RepeatsModel(CalibrationModel):
    """The form of the model for a problem with no controls."""

    learns_discrepancy = False

    @classmethod
    def fit(cls, problem: Problem, options: GPOptions) -> Self:
        """Find θ₀. With neither noise nor repeats, the misfit is taken for noise of one size in units of the scales."""
        k = len(problem.data.names)
        if knows_noise(problem) and not problem.data.scale_given:
            problem, pilot = _fit_in_metric(problem, options.seed)
        else:
            problem = problem.measured_by(torch.diag(problem.data.y.new_ones(k)))
            pilot = find_pilot(problem, options.seed)
        if knows_noise(problem):
            variances = noise_levels(problem).values.tolist()
        else:
            residuals = problem.observations.residuals(problem.at_data(pilot.point[None]))
            variances = [float(residuals.square().sum()) / _spare(problem)] * k
        return cls.factor(problem, _priors(problem, variances, options.nu), options, pilot)

    def refit(self, points: Tensor) -> Self:
        return self

    def _emulator_variance(self) -> float:
        """It is counted already, in the metric or in the misfit that is taken for noise."""
        return 0.0

    def over_forms(self) -> RealityMixture:
        return RealityMixture([self.reality().posterior], [KNOWN_FREEDOM] * len(self.priors))

    def mixture(self) -> RealityMixture:
        """Each response's variance has its own degrees of freedom, unless all share the one that the misfit gives."""
        estimate, spare = self.reality(), _spare(self.problem)
        if knows_noise(self.problem):
            return self.over_forms()._replace(freedom=noise_levels(self.problem).freedom.tolist())
        members = []
        for factor in spare / special.chdtri(spare, (np.arange(_MEMBERS) + 0.5) / _MEMBERS):
            priors = [prior._replace(variance=prior.variance * factor) for prior in self.priors]
            members.append(RealityPosterior(estimate.simulator, priors, estimate.posterior.solvers))
        return self.over_forms()._replace(members=members)

    def noise_variances(self, priors: Sequence[DiscrepancyPrior]) -> list[float]:
        return [prior.noise_variance for prior in priors]


def model_class(problem: Problem) -> type[CalibrationModel]:
    """Choose the form of model that suits ``problem``."""
    return CalibrationModel if problem.data.controls else RepeatsModel
