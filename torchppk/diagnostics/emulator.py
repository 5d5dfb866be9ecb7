"""Doubts about an emulator that stands in for the simulator."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ..estimation.solution import Solution
from ..problem.simulator.function import FunctionCaller
from ..problem.simulator.users_gp import is_gaussian_process
from .wording import parameters

__all__ = ["CHECKS"]

_NEGLIGIBLE = 1e-10  # a variance, in the coordinates of points, that is no more than the search's own


def poor_or_extrapolating(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    ends = torch.stack([problem.space.low, problem.space.high])
    for first, caller in problem.simulator.emulators.items():
        yield from caller.function.doubts()
        x = torch.cat([problem.settings_of(response) for response in range(first, first + caller.outputs)])
        yield from caller.extrapolation(x, ends)


def error_left_out(solution: Solution) -> Iterator[str]:
    functions = [caller for caller in solution.problem.simulator.callers if isinstance(caller, FunctionCaller)]
    if any(
        is_gaussian_process(caller.function) or getattr(caller, "gives_distribution", False) for caller in functions
    ):
        yield (
            "The simulator gives a distribution, but only its mean is used, so the interval leaves out its error. "
            "To include that, give calibrate() the GPyTorch or BoTorch model itself, taking x and theta side by side "
            "in one matrix, or fit a GPEmulator."
        )


def error_dominates(solution: Solution) -> Iterator[str]:
    linearisation = solution.linearisation
    emulator, data = linearisation.simulator_covariance.diagonal(), linearisation.data_covariance.diagonal()
    swamped = (emulator > data) & (emulator > _NEGLIGIBLE) & ~linearisation.on_ridge
    if swamped.any():
        names = parameters(solution.problem.space, swamped)
        yield (
            f"The emulator's own error dominates the uncertainty of {names}. More simulator "
            "runs near the estimate will help more than more measurements."
        )


CHECKS = (poor_or_extrapolating, error_left_out, error_dominates)
