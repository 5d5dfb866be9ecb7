"""The posterior of reality, averaged over the forms of noise and over the hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from .discrepancy import factor_responses
from .hyperparameters import Hyperparameters, Hyperposterior
from .importance_sampling import sample_points
from .likelihood import FIT_SIZE
from .noise_evidence import NoiseEvidence, WeighedStructure
from .posing import Problem
from .reality import RealityEstimate, RealityPosterior
from .residuals import Residuals

__all__ = ["KNOWN_FREEDOM", "RealityMixture", "average_over_forms", "average_over_hyperparameters"]

_SAMPLED_UP_TO = 200  # with more observations the hyperparameters hardly matter, and their mode is used
_MEMBERS_AT_MODES = 8  # enough to give every form that has kept a share its own
KNOWN_FREEDOM = 1e9  # degrees of freedom, where the variance is known
_LEAST_FREEDOM = 3.0  # with fewer, Student's t has no variance


class RealityMixture(NamedTuple):
    """A mixture of equally likely posteriors. Each is Student-t, since τ² is estimated."""

    members: list[RealityPosterior]
    freedom: list[float]
    """The degrees of freedom of each response."""
    hyperparameters: Sequence[Sequence[Hyperparameters]] = ()
    """Those of each member and response. Without them a new measurement is taken to have the typical variance."""

    def noise_variance(self, member: int, reality: Tensor) -> Tensor:
        """Return the variance (n, k) of a new measurement, where ζ is ``reality`` (n, k)."""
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
        return _MEMBERS_AT_MODES
    if nodes > 1024 or settings > 64:
        return 16
    return 48


def average_over_forms(estimate: RealityEstimate, forms: NoiseEvidence) -> RealityMixture:
    """Mix the forms of noise, each at the mode of its hyperparameters, which is enough for a standard error."""
    columns = []
    for weighed in forms.weighed:
        columns.append([item.mode for item, count in _allot(weighed, _MEMBERS_AT_MODES) for _ in range(count)])
    return _mix(estimate, forms, columns, {})


def average_over_hyperparameters(
    estimate: RealityEstimate, forms: NoiseEvidence, at_modes: RealityMixture
) -> RealityMixture:
    """Mix the forms of noise, with hyperparameters drawn under each. The members of ``at_modes`` are reused."""
    rng, total = np.random.default_rng([forms.options.seed, 2]), _member_count(estimate.problem)
    columns = []
    for residuals, weighed in zip(forms.residuals, forms.weighed, strict=True):
        column = [own for item, count in _allot(weighed, total) for own in _draw(residuals, item.mode, count, rng)]
        columns.append([column[i] for i in rng.permutation(total)])  # so that the responses pair off at random
    pairs = zip(at_modes.hyperparameters, at_modes.members, strict=True)
    return _mix(estimate, forms, columns, {tuple(map(id, chosen)): member for chosen, member in pairs})


def _allot(weighed: Sequence[WeighedStructure], total: int) -> list[tuple[WeighedStructure, int]]:
    """Share ``total`` members among the forms by their probabilities, leaving out forms that get none."""
    ends = np.round(total * np.cumsum([item.share for item in weighed])).astype(int)
    return [(item, count) for item, count in zip(weighed, np.diff(ends, prepend=0).tolist(), strict=True) if count]


def _mix(
    estimate: RealityEstimate,
    forms: NoiseEvidence,
    columns: list[list[Hyperparameters]],
    known: dict[tuple[int, ...], RealityPosterior],
) -> RealityMixture:
    """Build the mixture. ``columns`` holds each response's hyperparameters by member; ``known`` is a cache by id."""
    rows = list(zip(*columns, strict=True))
    if all(own is column[0] for column in columns for own in column):
        rows = rows[:1]
    keys = [tuple(map(id, chosen)) for chosen in rows]
    for key, chosen in zip(keys, rows, strict=True):
        if key not in known:
            estimate.problem.simulator.heartbeat()
            known[key] = _posterior_under(estimate, chosen, forms.options.solver)
    freedom = [_freedom(*pair) for pair in zip(forms.residuals, forms.likeliest, strict=True)]
    return RealityMixture([known[key] for key in keys], freedom, rows)


def _posterior_under(estimate: RealityEstimate, chosen: Sequence[Hyperparameters], solver: str) -> RealityPosterior:
    """Return the posterior under each response's ``chosen`` hyperparameters, reusing the estimate's solvers."""
    priors, responses = [own.prior for own in chosen], [own.response for own in chosen]
    observations, fitted = estimate.problem.observations, estimate.posterior
    is_fitted = [prior is own for prior, own in zip(priors, fitted.priors, strict=True)]
    if all(is_fitted):
        return fitted
    if observations.joint is not None:
        solvers = factor_responses(observations, responses, priors, solver)
    else:
        solvers = list(fitted.solvers)
        for column in np.flatnonzero(np.logical_not(is_fitted)):
            solvers[column] = priors[column].solver(observations.data.settings, responses[column], solver)
    is_working = [own.noise.form for own in chosen] == [shaped.form for shaped in observations.fitted.forms]
    return RealityPosterior(estimate.simulator, priors, solvers, responses, is_working)


def _draw(residuals: Residuals, mode: Hyperparameters, count: int, rng: np.random.Generator) -> list[Hyperparameters]:
    """Draw ``count`` hyperparameters from their posterior, under the form of noise that ``mode`` has."""
    if len(mode.response.rows) > _SAMPLED_UP_TO:
        return [mode] * count
    posterior = Hyperposterior(residuals, mode.noise, _SAMPLED_UP_TO, cautious=True)
    modes = posterior.modes(posterior.starts(residuals.family.point(mode.prior)).points)
    return [Hyperparameters.at(residuals, posterior, *drawn) for drawn in sample_points(posterior, modes, count, rng)]


def _freedom(residuals: Residuals, mode: Hyperparameters) -> float:
    """The degrees of freedom with which τ² is estimated.

    Where the noise's own parameters are held at their mode, fewer are counted, to allow for the error in those.
    """
    freedom = min(residuals.pooled_evidence().subset(FIT_SIZE).freedom, KNOWN_FREEDOM)
    if len(mode.response.rows) <= _SAMPLED_UP_TO:
        return freedom
    noise = mode.noise
    if noise.groups is not None:
        freedom = min(freedom, len(noise.groups.unique()) - 1)
    if noise.series is not None:  # the effective sample size is about one for every two correlation lengths
        length = float(noise.values(mode.shape)["length"])
        freedom = min(freedom, min(len(residuals.rows), FIT_SIZE) * math.tanh(noise.series.gap / length / 2))
    return max(freedom, _LEAST_FREEDOM)
