"""Doubts about a problem with no controls."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import special

from ..estimation.solution import Solution
from ..losses.prior_term import temperature
from ..pilot.repeats import knows_noise, noise_levels

__all__ = ["CHECKS"]

_UNLIKELY = 1e-3
_FEW = 4  # degrees of freedom, below which a variance may well be five times too small


def noise_unknown(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if problem.data.controls or knows_noise(problem):
        return
    has_misfit = len(problem.data.names) > problem.space.size
    taken = "takes all the misfit for noise" if has_misfit else "allows for no noise at all, and is too narrow"
    yield (
        f"With no controls, no noise and no repeats, nothing tells noise from discrepancy. The interval {taken}. "
        "Give the noise, or repeat the measurements."
    )


def few_repeats(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if problem.data.controls or problem.data.scale_given or not knows_noise(problem):
        return
    if noise_levels(problem).freedom.min() < _FEW and len(problem.data.names) > problem.space.size:
        yield (
            "So few repeats tell each response's noise poorly. Those that happen to scatter least count most, and "
            "the interval may be too narrow. Give the noise, or scales."
        )


def cannot_match(solution: Solution) -> Iterator[str]:
    problem, local = solution.problem, solution.linearisation
    if problem.data.controls or problem.data.scale_given or not problem.observations.stated.is_known:
        return
    misfit = 2 * float(solution.uncertainty.loss(local.point[None])) / temperature(solution.model)
    freedom = max(len(problem.data.names) - int((~local.on_bound).sum()), 1)
    if special.chdtrc(freedom, misfit) < _UNLIKELY:
        yield (
            f"No θ matches all the responses within their errors (χ² is {misfit:.3g} on {freedom} degrees of freedom). "
            "The estimate is a compromise, in which the precise responses count most. Give scales to weigh them "
            "otherwise."
        )


CHECKS = (noise_unknown, few_repeats, cannot_match)
