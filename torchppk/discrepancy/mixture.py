"""The posterior of reality, averaged over the discrepancy's hyperparameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.problem import Problem
from .family import FIT_SIZE, families
from .prior import DiscrepancyPrior
from .reality import RealityEstimate, RealityPosterior
from .sampling import sample_priors
from .solvers import Solver
from .tuning import Tuning

__all__ = ["RealityMixture", "average_over_hyperparameters"]

_SAMPLED_UP_TO = 200  # with more distinct settings the hyperparameters hardly matter, and their mode is used
_LEAST_FREEDOM = 2  # with fewer degrees of freedom left, none can be spared for the trend
_ENDLESS = 1e9  # degrees of freedom, where the variance is known


class RealityMixture(NamedTuple):
    """Equally likely posteriors. Each is Student-t, since τ² is estimated."""

    members: list[RealityPosterior]
    freedom: list[float]
    """For each response."""


def _member_count(problem: Problem) -> int:
    """Each member costs a factorisation, and a kernel matrix on the nodes, so large problems get fewer."""
    nodes = len(problem.quadrature.nodes)
    settings = max(len(response.rows) for response in problem.observations.responses)
    if nodes > 2048:
        return 8
    if nodes > 1024 or settings > 64:
        return 16
    return 48


def average_over_hyperparameters(estimate: RealityEstimate, tuning: Tuning) -> RealityMixture:
    problem, simulator, process = estimate.problem, estimate.simulator, estimate.process
    rng, count = np.random.default_rng([tuning.seed, 2]), _member_count(problem)
    residuals, trends = problem.observations.split(simulator.residuals), problem.observations.split(simulator.trend)
    columns: list[list[tuple[DiscrepancyPrior, Solver]]] = []
    freedom = []
    for j, family in enumerate(families(problem, tuning)):
        evidence = family.evidence(residuals[j], trends[j]).subset(FIT_SIZE)
        if evidence.freedom < _LEAST_FREEDOM:
            evidence = family.evidence(residuals[j])
        freedom.append(min(evidence.freedom, _ENDLESS))
        if len(residuals[j]) > _SAMPLED_UP_TO:
            columns.append([(process.priors[j], process.smoothers[j].solver)])
            continue
        column = []
        for prior in sample_priors(family, evidence, process.priors[j], count, rng):
            problem.simulator.heartbeat()
            column.append((prior, prior.solver(problem.data.settings, family.response)))
        columns.append([column[i] for i in rng.permutation(count)])  # so that the responses pair off at random
    members = []
    for i in range(max(map(len, columns))):
        priors, solvers = zip(*(column[i % len(column)] for column in columns), strict=True)
        members.append(RealityPosterior(simulator, priors, solvers))
    return RealityMixture(members, freedom)
