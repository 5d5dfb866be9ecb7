"""The model for a problem with no controls, whose data are repeats of k responses.

There is no smoothness to learn δ from, so its prior is flat, and reality is estimated by the measurements' means. θ*
is the best fit in the metric of their covariance plus that of the simulator's own error, unless ``scales`` was given.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..discrepancy.covariance import MaternCovariance
from ..discrepancy.mixture import RealityMixture
from ..discrepancy.prior import DiscrepancyPrior
from ..discrepancy.reality import RealityEstimate, RealityPosterior
from ..discrepancy.tuning import Tuning
from ..problem.noise.moderation import Variances, moderate
from ..problem.problem import Problem
from ..problem.quadrature import sobol_points
from ..problem.simulator_error import SimulatorError
from .least_squares import Pilot, find_pilot, refine_pilot
from .model import CalibrationModel

__all__ = ["build_repeats_model", "knows_noise", "noise_levels", "repeats_mixture"]

_NUGGET = 1e-6  # δ's prior is a thousand times as wide as the noise: flat, but still well within float64
_ERROR_DRAWS = 1024  # they give the simulator's covariance to about 4%
_LEAST_VARIANCE = 1e-24  # in units of the scale: that of a fit which is exact to rounding
_MEMBERS = 32
_ENDLESS = 1e9  # degrees of freedom, where the variance is known


def knows_noise(problem: Problem) -> bool:
    """Whether the noise was given or the repeats show it."""
    return any(r.known_variance is not None or r.repeats for r in problem.observations.responses)


def noise_levels(problem: Problem) -> Variances:
    """Of a typical measurement of each response, in units of its scale."""
    responses, scale = problem.observations.responses, problem.data.scale.cpu().numpy()
    if problem.observations.stated.is_known:
        return Variances(np.array([r.known_variance for r in responses]), np.full(len(responses), _ENDLESS))
    scatter, freedom = np.array([(r.scatter, r.repeats) for r in responses]).T
    sizes = np.array([abs(float(r.mean.mean())) for r in responses])
    return moderate(scatter, freedom, [1 / scale, sizes])


def _covariance_of_means(problem: Problem) -> Tensor:
    """(k, k), of the noise."""
    observations = problem.observations
    if observations.stated.is_known:
        means = (
            observations.columns
            == torch.arange(len(observations.responses), device=observations.columns.device)[:, None]
        )
        averaging = means / means.sum(1, keepdim=True).to(observations.mean)
        return averaging @ observations.dense() @ averaging.T
    counts = like([response.count for response in observations.responses], observations.mean)
    return torch.diag(like(noise_levels(problem).values.tolist(), counts) / counts)


def _error_covariance(error: SimulatorError, points: Tensor) -> Tensor:
    """(k, k): of the simulator's own error, on average over ``points``, which hold one for each draw."""
    nothing = points.new_zeros(error.count, *error.problem.weights.shape)
    draws = torch.arange(error.count, device=points.device)
    errors = by_rows(partial(error.add, prepared=error.on_nodes), nothing, points, draws, width=error.width)[:, 0]
    return errors.T @ errors / error.count


def _priors(problem: Problem, variances: list[float], nu: float) -> list[DiscrepancyPrior]:
    constant = MaternCovariance(problem.data.x[0], problem.data.x[0], nu)
    return [DiscrepancyPrior(constant, _NUGGET, max(variance, _LEAST_VARIANCE) / _NUGGET) for variance in variances]


def _in_metric(problem: Problem, covariance: Tensor) -> Problem:
    """Scaled so that the loss has the Bayesian form's temperature: see ``DiscrepancyProcess.lam``."""
    pairs = zip(problem.observations.responses, noise_levels(problem).values.tolist(), strict=True)
    typical = len(covariance) / sum(response.count / variance for response, variance in pairs)
    return problem.measured_by(typical * torch.cholesky_inverse(torch.linalg.cholesky(covariance)))


def _fit_in_metric(problem: Problem, seed: int) -> tuple[Problem, Pilot]:
    """The simulator's error depends on θ. So the search takes its mean over Θ, and the estimate that at θ₀."""
    space, noise = problem.space, _covariance_of_means(problem)
    error = SimulatorError(problem, _ERROR_DRAWS, np.random.default_rng([seed, 4]))
    if not error:
        problem = _in_metric(problem, noise)
        return problem, find_pilot(problem, seed)
    anywhere = space.from_cube(like(sobol_points(error.count, space.size, seed), noise))
    pilot = find_pilot(_in_metric(problem, noise + _error_covariance(error, anywhere)), seed)
    problem = _in_metric(problem, noise + _error_covariance(error, pilot.point.expand_as(anywhere)))
    return problem, refine_pilot(problem, pilot)


def _spare(problem: Problem) -> int:
    return max(len(problem.data.names) - problem.space.size, 1)


def build_repeats_model(problem: Problem, tuning: Tuning) -> CalibrationModel:
    """With neither noise nor repeats, the misfit is taken for noise of one size in units of the scales."""
    k = len(problem.data.names)
    if knows_noise(problem) and not problem.data.scale_given:
        problem, pilot = _fit_in_metric(problem, tuning.seed)
    else:
        problem = problem.measured_by(torch.diag(problem.data.y.new_ones(k)))
        pilot = find_pilot(problem, tuning.seed)
    if knows_noise(problem):
        variances = noise_levels(problem).values.tolist()
    else:
        residuals = problem.observations.residuals(problem.at_data(pilot.point[None]))
        variances = [float(residuals.square().sum()) / _spare(problem)] * k
    return CalibrationModel.factor(problem, _priors(problem, variances, tuning.nu), tuning, pilot)


def repeats_mixture(estimate: RealityEstimate) -> RealityMixture:
    """Each response's variance has its own degrees of freedom, unless all share the one that the misfit gives."""
    problem, fitted = estimate.problem, estimate.posterior
    responses = problem.observations.responses
    if knows_noise(problem):
        return RealityMixture([fitted], noise_levels(problem).freedom.tolist())
    factors = _spare(problem) / special.chdtri(_spare(problem), (np.arange(_MEMBERS) + 0.5) / _MEMBERS)
    scaled = [[prior._replace(variance=prior.variance * factor) for prior in fitted.priors] for factor in factors]
    members = [RealityPosterior(estimate.simulator, priors, fitted.solvers) for priors in scaled]
    return RealityMixture(members, [_ENDLESS] * len(responses))
