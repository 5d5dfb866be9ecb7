"""The specimens' discrepancies: independent Gaussian processes with the same hyperparameters.

Those are fitted to a sample of the specimens at once, by the restricted likelihood and the usual prior.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import LogMarginalPosterior

from ..model.discrepancy import DiscrepancyProcess
from ..model.gaussian_process import DiscrepancyPrior
from ..model.hyperprior import Hyperprior
from ..model.likelihood import FIT_SIZE, GPOptions, PriorFamily, choose_sample, families, orthonormal_span
from ..model.posing import Problem
from ..model.reality import Tangent
from ..problem.noise.structures import NoiseStructure
from .cohort import Cohort

__all__ = ["factor_each", "fit_priors"]

_FEWEST_SPECIMENS = 4  # share the sample, however many settings each has
_APART = 1e6  # in ranges of a control: a hundred of the longest lengthscales, so that no correlation is left
_LEAST_VARIANCE = 1e-18  # in units of the scale, for data without noise


@dataclass(frozen=True)
class _OfSpecimens(LogMarginalPosterior):
    def subset(self, size: int) -> LogMarginalPosterior:
        """Keep whole specimens, since a few rows of each would go to its own parameters."""
        return self if len(self.y) <= size else self.take(np.arange(size))


def _relative_noise(problem: Problem, reference: Problem, column: int) -> float:
    """Return a specimen's typical variance over the reference's. They differ only if they are known."""
    own, other = (each.observations.responses[column].known_variance for each in (problem, reference))
    return 1.0 if own is None or other is None else own / other


def _evidence(cohort: Cohort, family: PriorFamily, column: int, tangents: dict[int, Tangent]) -> LogMarginalPosterior:
    """Stack one response's residuals. The trend holds the sensitivities: each specimen's own, and the shared ones."""
    parts: list[tuple[Tensor, ...]] = []
    scatter, repeats = 0.0, 0
    for specimen, (values, jacobian) in tangents.items():
        problem = cohort.problems[specimen]
        response, relative = problem.observations.responses[column], _relative_noise(problem, cohort.fullest, column)
        kept = choose_sample(np.arange(len(response.rows)), FIT_SIZE // _FEWEST_SPECIMENS, is_independent=True).tolist()
        rows = response.rows[kept]
        residuals = response.mean[kept] - values[rows, column]
        weights = 1 / (relative * response.noise.diagonal()[kept])
        x = problem.data.settings[rows]
        parts.append((x, torch.full_like(residuals, len(parts)), residuals, weights, jacobian[rows, column]))
        scatter, repeats = scatter + response.scatter / relative, repeats + response.repeats
    x, place, residuals, weights, slopes = map(torch.cat, zip(*parts, strict=True))
    own = torch.block_diag(*(part[-1][:, cohort.own] for part in parts))
    single = family.evidence_at(x, residuals, slopes.T[:0])
    evidence = _OfSpecimens(**{field.name: getattr(single, field.name) for field in fields(single)})
    trend = orthonormal_span(torch.cat([own, slopes[:, cohort.shared]], 1).T)
    evidence = replace(evidence, trend=trend, weights=weights, scatter=scatter, repeats=repeats)
    within = single.correlation
    if within is None:
        return replace(evidence, x=evidence.x + _APART * place[:, None])

    def correlation(rows: Tensor, points: Tensor) -> Tensor:
        return within(rows[:, :-1], points) * (rows[:, -1:] == rows[:, -1])

    return replace(evidence, correlation=correlation, rows=torch.cat([x, place[:, None]], 1))


def fit_priors(cohort: Cohort, options: GPOptions, points: Tensor) -> tuple[list[DiscrepancyPrior], float]:
    """Return each response's prior, and the least degrees of freedom with which its variance was estimated."""
    sizes = [len(cohort.problems[specimen].data.settings) for specimen in cohort.by_size]
    count = int((np.minimum(sizes, FIT_SIZE // _FEWEST_SPECIMENS).cumsum() <= FIT_SIZE).sum())
    sample = cohort.by_size[:count]
    tangents = dict(zip(sample, cohort.at_data.tangents(sample, points[sample]), strict=True))
    priors, freedoms, reference = [], [], cohort.fullest
    for column, family in enumerate(families(reference, options)):
        evidence = _evidence(cohort, family, column, tangents)
        if evidence.freedom < 1:
            raise ValueError(
                f"The specimens have too few measurements of {reference.data.names[column]} to tell noise from the "
                "differences between them. Give the noise, or let fewer parameters differ."
            )
        noise = reference.observations.family(column, NoiseStructure())
        prior = family.prior(replace(evidence, prior=Hyperprior(evidence, family, noise, cautious=False)))
        priors.append(prior._replace(variance=max(prior.variance, _LEAST_VARIANCE / prior.nugget)))
        freedoms.append(evidence.freedom)
    return priors, min(freedoms)


def factor_each(cohort: Cohort, priors: list[DiscrepancyPrior], solver: str) -> list[DiscrepancyProcess]:
    processes = []
    for problem in cohort.problems:
        relative = [_relative_noise(problem, cohort.fullest, column) for column in range(len(priors))]
        own = [prior._replace(nugget=prior.nugget * factor) for prior, factor in zip(priors, relative, strict=True)]
        processes.append(DiscrepancyProcess.factor(problem, own, solver))
    return processes
