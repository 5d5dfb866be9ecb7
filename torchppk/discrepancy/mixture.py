"""The posterior of reality, averaged over the forms of noise and over the hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.noise.family import NoiseFamily
from ..problem.noise.fitted import WeighedForm
from ..problem.observations import Response
from ..problem.problem import Problem
from .blocks import factor_responses
from .family import FIT_SIZE
from .hyperposterior import Hyperposterior
from .prior import DiscrepancyPrior
from .reality import RealityEstimate, RealityPosterior
from .residuals import Residuals, split_residuals
from .sampling import sample_points
from .tuning import Tuning

__all__ = ["Hyperparameters", "RealityMixture", "average_over_hyperparameters", "mode_under", "posterior_under"]

_SAMPLED_UP_TO = 200  # with more observations the hyperparameters hardly matter, and their mode is used
_ENDLESS = 1e9  # degrees of freedom, where the variance is known
_LEAST_FREEDOM = 3.0  # with fewer, Student's t has no variance


class Hyperparameters(NamedTuple):
    """Of one response."""

    prior: DiscrepancyPrior
    response: Response
    """Under the member of ``noise`` that has this ``shape``."""
    noise: NoiseFamily
    shape: Tensor


class RealityMixture(NamedTuple):
    """Equally likely posteriors. Each is Student-t, since τ² is estimated."""

    members: list[RealityPosterior]
    freedom: list[float]
    """For each response."""
    hyperparameters: Sequence[Sequence[Hyperparameters]] = ()
    """For each member and response. Without them a new measurement is taken to have the typical variance."""

    def noise_variance(self, member: int, reality: Tensor) -> Tensor:
        """(n, k): of a new measurement where ζ is ``reality`` (n, k)."""
        typical = like([prior.noise_variance for prior in self.members[member].priors], reality)
        if not self.hyperparameters:
            return typical.expand_as(reality)
        pairs = zip(self.hyperparameters[member], reality.T, strict=True)
        return typical * torch.stack([own.noise.new_variance(own.shape, column) for own, column in pairs], 1)


def _member_count(problem: Problem) -> int:
    """Each member costs a factorisation, and a kernel matrix on the nodes, so large problems get fewer."""
    nodes = len(problem.quadrature.nodes)
    settings = max(len(response.rows) for response in problem.observations.responses)
    if nodes > 2048 or settings > _SAMPLED_UP_TO:
        return 8
    if nodes > 1024 or settings > 64:
        return 16
    return 48


def average_over_hyperparameters(estimate: RealityEstimate, tuning: Tuning) -> RealityMixture:
    problem = estimate.problem
    rng, count = np.random.default_rng([tuning.seed, 2]), _member_count(problem)
    columns, freedom = [], []
    for residuals in split_residuals(problem, tuning, *estimate.simulator.at_data):
        column = list(_draw(estimate, residuals, count, rng))
        columns.append([column[i] for i in rng.permutation(count)])  # so that the responses pair off at random
        freedom.append(_freedom(estimate, residuals))
    drawn = list(zip(*columns, strict=True))
    if all(own is column[0] for column in columns for own in column):
        drawn = drawn[:1]
    members: dict[tuple[int, ...], RealityPosterior] = {}
    for row in drawn:
        if tuple(map(id, row)) not in members:
            problem.simulator.heartbeat()
            members[tuple(map(id, row))] = posterior_under(estimate, row, tuning)
    return RealityMixture([members[tuple(map(id, row))] for row in drawn], freedom, drawn)


def posterior_under(estimate: RealityEstimate, chosen: Sequence[Hyperparameters], tuning: Tuning) -> RealityPosterior:
    """For the ``chosen`` hyperparameters of each response. What the estimate has factored is not factored again."""
    priors, responses = [own.prior for own in chosen], [own.response for own in chosen]
    observations, fitted = estimate.problem.observations, estimate.posterior
    is_fitted = [prior is own for prior, own in zip(priors, fitted.priors, strict=True)]
    if all(is_fitted):
        return fitted
    if observations.joint is not None:
        solvers = factor_responses(observations, responses, priors, tuning.solver)
    else:
        solvers = list(fitted.solvers)
        for column in np.flatnonzero(np.logical_not(is_fitted)):
            solvers[column] = priors[column].solver(observations.data.settings, responses[column])
    return RealityPosterior(estimate.simulator, priors, solvers, responses)


def mode_under(estimate: RealityEstimate, residuals: Residuals, weighed: WeighedForm) -> Hyperparameters:
    """The hyperparameters of the losses if ``weighed`` is the form taken, and else that form's mode."""
    observations, column = residuals.observations, residuals.column
    noise, prior = residuals.noise(weighed.form), estimate.process.priors[column]
    if weighed == residuals.forms[0]:
        return Hyperparameters(prior, observations.responses[column], noise, like(weighed.shape, residuals.x))
    posterior = Hyperposterior(residuals, noise, FIT_SIZE)
    point = posterior.modes(posterior.starts(residuals.family.point(prior)).points).points[0]
    return _at(residuals, posterior, point, None)


def _at(residuals: Residuals, posterior: Hyperposterior, point: Tensor, variance: float | None) -> Hyperparameters:
    observations, noise, shape = residuals.observations, posterior.noise, posterior.shape(point)
    response = observations.responses[residuals.column]
    if noise.form.names or noise.form != residuals.forms[0].form:
        response = observations.response(residuals.column, noise, shape)
    return Hyperparameters(posterior.prior(point, variance), response, noise, shape)


def _draw(
    estimate: RealityEstimate, residuals: Residuals, count: int, rng: np.random.Generator
) -> Iterator[Hyperparameters]:
    """``count`` equally likely ones, with each form in its share."""
    forms = residuals.forms
    ends = np.round(count * np.cumsum([weighed.share for weighed in forms])).astype(int)
    for weighed, own_count in zip(forms, np.diff(ends, prepend=0).tolist(), strict=True):
        if not own_count:
            continue
        if _observation_count(residuals, weighed) > _SAMPLED_UP_TO:
            yield from [mode_under(estimate, residuals, weighed)] * own_count
            continue
        posterior = Hyperposterior(residuals, residuals.noise(weighed.form), _SAMPLED_UP_TO, cautious=True)
        near = residuals.family.point(estimate.process.priors[residuals.column])
        modes = posterior.modes(posterior.starts(near).points)
        for point, variance in sample_points(posterior, modes, own_count, rng):
            yield _at(residuals, posterior, point, variance)


def _observation_count(residuals: Residuals, weighed: WeighedForm) -> int:
    if weighed.form.along is not None or weighed.form.grouped:
        return len(residuals.rows)
    return len(residuals.observations.as_stated().responses[residuals.column].rows)


def _freedom(estimate: RealityEstimate, residuals: Residuals) -> float:
    """Of τ². Where the shape of the noise is not drawn, of that shape too."""
    freedom = min(residuals.pooled_evidence().subset(FIT_SIZE).freedom, _ENDLESS)
    taken = residuals.forms[0]
    if _observation_count(residuals, taken) <= _SAMPLED_UP_TO:
        return freedom
    noise = residuals.noise(taken.form)
    if noise.groups is not None:
        freedom = min(freedom, len(noise.groups.unique()) - 1)
    if noise.series is not None:  # the errors are worth about one independent error in every two lengths
        length = float(noise.values(like(taken.shape, residuals.x))["length"])
        freedom = min(freedom, min(len(residuals.rows), FIT_SIZE) * math.tanh(noise.series.gap / length / 2))
    return max(freedom, _LEAST_FREEDOM)
