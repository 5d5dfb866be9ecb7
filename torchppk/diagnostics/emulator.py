"""Doubts about an emulator that stands in for the simulator."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ..estimation.solution import Solution
from .wording import parameters

__all__ = ["CHECKS"]


def poor_or_extrapolating(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    ends = torch.stack([problem.space.low, problem.space.high])
    x = torch.cat([problem.data.settings, problem.quadrature.nodes])
    for caller in problem.simulator.emulators.values():
        yield from caller.function.doubts()
        yield from caller.extrapolation(x, ends)


def error_dominates(solution: Solution) -> Iterator[str]:
    linearisation = solution.linearisation
    emulator, data = linearisation.simulator_covariance.diagonal(), linearisation.data_covariance.diagonal()
    if (swamped := (emulator > data) & (emulator > 1e-10) & ~linearisation.on_ridge).any():
        names = parameters(solution.problem.space, swamped)
        yield (
            f"The emulator's own error dominates the uncertainty of {names}. More simulator "
            "runs near the estimate will help more than more measurements."
        )


CHECKS = (poor_or_extrapolating, error_dominates)
