"""Doubts about the prior."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from scipy import special
from torch import Tensor

from ..estimation.solution import Solution
from ..losses.prior_term import PriorTerm, temperature
from ..search.landscape import Landscape
from ..search.objective import Expansion
from ..uncertainty.linearisation import Linearisation
from .wording import listed

__all__ = ["CHECKS"]

_UNLIKELY = 1e-3  # lower than is usual, since standard errors at fixed hyperparameters are on the small side
_CLEARLY = 6.0  # standard errors of a lead; within one basin, the test above is the finer


def _compromise(local: Linearisation, optimum: Tensor) -> tuple[Tensor, float]:
    """The point that best suits both the prior and the data's ``optimum``, and its χ² from the latter."""
    prior = PriorTerm(local.space, 2.0)

    def of_data(points: Tensor) -> Expansion:
        pull = (points - optimum) @ local.information
        return Expansion(
            (pull * (points - optimum)).sum(1), 2 * pull, 2 * local.information.expand(len(points), -1, -1)
        )

    def expand(points: Tensor) -> Expansion:
        return of_data(points).plus(prior.expand(points))

    landscape = Landscape(lambda points: expand(points).value, expand, local.space, len(optimum), cheap=True)
    found = landscape.minima(torch.stack([local.point, local.space.clamp(optimum)])).point
    point = found[0] if len(found) else local.point
    return point, float(of_data(point[None]).value)


def at_odds_with_data(solution: Solution) -> Iterator[str]:
    space, local = solution.problem.space, solution.linearisation
    if space.prior is None:
        return
    wanted = -local.in_basis @ local.inverse @ local.gradient
    shortest_move = torch.linalg.pinv(local.in_basis * local.span) @ wanted * local.span  # a ridge offers many
    point, misfit = _compromise(local, local.point + shortest_move)
    deviances = space.prior.deviances(space.report(point))
    chance = special.chdtrc(len(space.prior.columns), misfit + sum(deviances))
    if chance >= _UNLIKELY and not _data_prefer_another_basin(solution):
        return
    pressed = dict(zip(space.free.tolist(), local.on_bound.tolist(), strict=True))
    names = [
        space.names[column]
        for (columns, _), deviance in zip(space.prior.factors, deviances, strict=True)
        for column in columns
        if deviance >= max(deviances) / 4 or pressed.get(column)
    ]
    yield (
        f"The prior of {listed(names)} is at odds with the data, which alone give "
        f"{space.describe(solution.model.pilot.point)}. The estimate is a compromise that may suit neither. Check "
        "the prior and its units."
    )


def _data_prefer_another_basin(solution: Solution) -> bool:
    """A linearisation cannot see that the prior has led away from a much better fit."""
    points = torch.stack([solution.model.pilot.point, solution.linearisation.point])
    lead, error = solution.uncertainty.lead(points)
    return bool(lead > _CLEARLY * error.clamp(min=temperature(solution.model)))


CHECKS = (at_odds_with_data,)
