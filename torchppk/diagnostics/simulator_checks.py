"""Warnings about how the simulator treats its rows, and about an emulator that stands in for it."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ..inference.estimate import Solution

_NEGLIGIBLE = 1e-5  # a standard error, as a share of the parameter's span, that is no more than the search's own


def mixes_rows(solution: Solution) -> Iterator[str]:
    if not solution.problem.simulator.pointwise(solution.point):
        yield (
            "The simulator's output at one setting depends on which other settings are in x. It is also "
            "called at quadrature nodes, so make each row's output depend on that row alone, or give "
            'domain="measured".'
        )


def was_read_on_a_guess(solution: Solution) -> Iterator[str]:
    yield from solution.problem.data.doubts
    yield from solution.problem.simulator.row_policy.doubts()


def poor_or_extrapolating(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    bounds = torch.stack([problem.space.low, problem.space.high])
    ends = torch.where(bounds.isfinite(), bounds, problem.space.to_user(solution.point))  # θ̂ stands for an open bound
    for first, adapter in problem.simulator.emulators.items():
        yield from adapter.function.doubts()
        x = torch.cat([problem.settings_of(response) for response in range(first, first + adapter.outputs)])
        yield from adapter.extrapolation(x, ends)


def error_left_out(solution: Solution) -> Iterator[str]:
    if any(adapter.gives_distribution for adapter in solution.problem.simulator.adapters):
        yield (
            "The simulator gives a distribution, but only its mean is used, so the interval leaves out its error. "
            "To include that, give calibrate() the GPyTorch or BoTorch model itself, taking x and theta side by side "
            "in one matrix, or fit a GPEmulator."
        )


def error_dominates(solution: Solution) -> Iterator[str]:
    linearisation = solution.linearisation
    emulator, data = linearisation.simulator_covariance.diagonal(), linearisation.data_covariance.diagonal()
    dominated = (emulator > data) & (emulator.sqrt() > _NEGLIGIBLE * linearisation.span) & ~linearisation.on_ridge
    if dominated.any():
        names = solution.problem.space.list_names(dominated)
        yield (
            f"The emulator's own error dominates the uncertainty of {names}. More simulator "
            "runs near the estimate will help more than more measurements."
        )
