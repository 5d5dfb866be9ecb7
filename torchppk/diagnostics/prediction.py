"""Doubts about a prediction."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from torchppk_emulators.shared.arrays import like

from ..estimation.prediction import Prediction
from ..estimation.solution import Solution

__all__ = ["doubts_about"]


def doubts_about(prediction: Prediction, solution: Solution) -> Iterator[str]:
    """Sentences about a prediction that extrapolates, or that the simulator could not make."""
    problem = solution.problem
    x, data = prediction.x, problem.data
    if not prediction.mean.isfinite().all():
        yield "The simulator failed or returned NaN at some of these settings, so the prediction holds NaN."
    known = torch.cat([data.settings, like([axis[:2] for axis in problem.domain.axes], x).view(-1, 2).T])
    low, high = known.aminmax(dim=0)
    slack = 0.1 * (high - low) + 1e-6 * high.abs() * (high == low)
    for i in ((x < low - slack) | (x > high + slack)).any(0).nonzero()[:, 0].tolist():
        yield (
            f"The prediction extrapolates: {data.controls[i]} goes outside {low[i]:.6g} to {high[i]:.6g}, which the "
            "data and the domain cover. The discrepancy there is a guess."
        )
    theta = problem.space.to_user(solution.point[None])
    for caller in problem.simulator.emulators.values():
        yield from caller.extrapolation(x, theta)
