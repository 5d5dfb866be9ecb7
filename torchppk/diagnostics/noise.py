"""Doubts about the noise."""

from __future__ import annotations

from collections.abc import Iterator

from ..discrepancy.hyperprior import FEW
from ..discrepancy.residuals import NOISELESS
from ..estimation.solution import Solution
from ..problem.noise.host import to_host

__all__ = ["CHECKS"]


def few_points(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if not problem.data.controls:
        return
    responses = zip(problem.data.names, problem.observations.responses, solution.model.priors, strict=True)
    for name, response, prior in responses:
        spare = len(response.rows) + response.repeats - problem.space.size / len(problem.data.names)
        if spare <= FEW and response.known_variance is None and prior.variance + prior.noise_variance > NOISELESS:
            yield (
                f"So few measurements of {name} cannot separate noise from discrepancy, and the interval may be "
                "too narrow if the noise is large. Give the noise if you know it, or repeat some measurements."
            )


def tied_at_a_limit(solution: Solution) -> Iterator[str]:
    """Counts are often 0, which is no limit of the instrument, and a simulator may match a true plateau exactly."""
    data = solution.problem.data
    if not data.controls:
        return
    for name, residuals in zip(data.names, solution.model.noise_forms().residuals, strict=True):
        y = to_host(data.y[residuals.rows, residuals.column])
        tied = y[residuals.at_limit]
        if (y == y.round()).all() and y.min() == 0:
            tied = tied[tied > 0]
        if len(tied) and residuals.values.square().mean() > NOISELESS:
            limits = " or ".join(f"{limit:.6g}" for limit in sorted(set(tied.tolist())))
            yield (
                f"{len(tied)} of the {len(y)} readings of {name} are tied at {limits}, as if at a limit of the "
                "instrument. They were taken at face value for the estimate, and left out of the estimate of the "
                "noise. If the true values lie beyond the limit, make the simulator stop at it too."
            )


CHECKS = (few_points, tied_at_a_limit)
