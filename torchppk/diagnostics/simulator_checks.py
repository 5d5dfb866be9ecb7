"""Warnings about how the simulator treats its rows, and about an emulator that stands in for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchppk_emulators.shared.names import listed

from ..inference.estimate import Solution
from ..model.posing import Problem
from ..simulators.emulated import EmulatorAdapter

_NEGLIGIBLE = 1e-5  # a standard error, as a share of the parameter's span, that is no more than the search's own
_MANY_OUTPUTS = 0.1  # with 15% of the outputs failing at random, 3% seem to fail near any θ
_CHECKED_DRAWS = 64
_MANY_DRAWS = 0.1  # twice the share that lies outside a 95% interval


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


def _once(sentences: Iterable[str]) -> Iterator[str]:
    """Give one warning of a kind, however many emulators it concerns."""
    distinct = list(dict.fromkeys(sentences))
    if distinct:
        yield distinct[0] + (f" The like holds for {len(distinct) - 1} more of the emulators." if distinct[1:] else "")


def _with_settings(problem: Problem) -> Iterator[tuple[EmulatorAdapter, Tensor]]:
    """Pair each emulator with the settings at which it is used."""
    for first, adapter in problem.simulator.emulators.items():
        yield adapter, torch.cat([problem.settings_of(response) for response in range(first, first + adapter.outputs)])


def poor_or_extrapolating(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    emulators = [adapter.function for adapter in problem.simulator.emulators.values()]
    yield from _once(sentence for emulator in emulators for sentence in emulator._poor_fit())
    yield from _once(sentence for emulator in emulators for sentence in emulator._lost_runs())
    bounds = torch.stack([problem.space.low, problem.space.high])
    ends = torch.where(bounds.isfinite(), bounds, problem.space.to_user(solution.point))  # θ̂ stands for an open bound
    yield from _once(sentence for adapter, x in _with_settings(problem) for sentence in adapter.extrapolation(x, ends))


def among_failures(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    theta = problem.space.to_user(solution.point)
    share = max((adapter.share_failing(x, theta) for adapter, x in _with_settings(problem)), default=0.0)
    if share > _MANY_OUTPUTS:
        yield (
            f"The estimate lies among failures: most of the nearest runs lack {share:.0%} of the outputs that it rests "
            "on, so the emulator guesses those from farther runs. Run the simulator at the estimate to check it."
        )


def _avoided(problem: Problem, points: Tensor) -> tuple[float, str]:
    """Return the share of ``points`` (b, q) that some emulator's runs avoid, and the parameters most often to blame."""
    theta = problem.space.to_user(points)
    each = zip(*(adapter.avoided(theta) for adapter in problem.simulator.emulators.values()), strict=True)
    blamed = Counter(listed(names) for of_point in each for names in list(filter(None, of_point))[:1])
    return blamed.total() / len(points), max(blamed, key=blamed.__getitem__, default="")


def _extrapolates_in(names: str, problem: Problem) -> str:
    rule = "a rule" if problem.space.region is None else "a further rule"
    return (
        f"in a part of the bounds that the runs avoid, in {names}, so the emulator extrapolates there. If the runs "
        f"obey {rule}, state it in constraints (--constraint). Otherwise add runs there."
    )


def estimates_avoided(problem: Problem, points: Tensor) -> Iterator[str]:
    share, names = _avoided(problem, points)
    if share:
        subject = "The estimate lies" if len(points) == 1 else f"The estimates of {share:.0%} of the specimens lie"
        yield f"{subject} {_extrapolates_in(names, problem)}"


def estimate_avoided(solution: Solution) -> Iterator[str]:
    return estimates_avoided(solution.problem, solution.point[None])


def draws_avoided(solution: Solution) -> Iterator[str]:
    """This is checked once the draws have been made, unless the estimate has had the same warning."""
    share, names = _avoided(solution.problem, solution.target.draws.points[:_CHECKED_DRAWS])
    if share > _MANY_DRAWS and not any(estimate_avoided(solution)):
        yield f"About {share:.0%} of the draws behind the interval lie {_extrapolates_in(names, solution.problem)}"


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
