"""Doubts about the noise."""

from __future__ import annotations

from collections.abc import Iterator

from ..discrepancy.hyperprior import FEW
from ..estimation.solution import Solution

__all__ = ["CHECKS"]


def few_points(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    for name, response, prior in zip(
        problem.data.names, problem.observations.responses, solution.model.priors, strict=True
    ):
        spare = len(response.rows) + response.repeats - problem.space.size / len(problem.data.names)
        if spare <= FEW and response.known_variance is None and prior.variance * (1 + prior.nugget) > 1e-12:
            yield (
                f"So few measurements of {name} cannot separate noise from discrepancy, and the interval may be "
                "too narrow if the noise is large. Give the noise if you know it, or repeat some measurements."
            )


CHECKS = (few_points,)
