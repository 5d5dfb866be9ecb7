"""Warnings about how the simulator treats its rows, and about an emulator that stands in for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.names import listed

from ..inference.estimate import Estimates, Solution
from ..model.posing import Problem
from ..simulators.emulated import EmulatorAdapter

_NEGLIGIBLE = 1e-5  # a standard error, as a share of the parameter's span, that is no more than the search's own
_MANY_OUTPUTS = 0.1  # with 15% of the outputs failing at random, 3% seem to fail near any θ
_CHECKED_DRAWS = 64
_MANY_DRAWS = 0.1  # twice the share that lies outside a 95% interval


def mixes_rows(estimates: Estimates) -> Iterator[str]:
    if not estimates.problem.simulator.pointwise(estimates.points[0]):
        yield (
            "The simulator's output at one setting depends on which other settings are in x. It is also "
            "called at quadrature nodes, so make each row's output depend on that row alone, or give "
            'domain="measured".'
        )


def was_read_on_a_guess(estimates: Estimates) -> Iterator[str]:
    yield from estimates.problem.data.doubts
    yield from estimates.problem.simulator.row_policy.doubts()


def _once(sentences: Iterable[str]) -> Iterator[str]:
    """Give one warning of a kind, however many emulators it concerns."""
    distinct = list(dict.fromkeys(sentences))
    if distinct:
        yield distinct[0] + (f" The like holds for {len(distinct) - 1} more of the emulators." if distinct[1:] else "")


def _with_settings(problems: Sequence[Problem]) -> Iterator[tuple[EmulatorAdapter, Tensor]]:
    """Pair each emulator with the settings at which the ``problems`` use it."""
    for first, adapter in problems[0].simulator.emulators.items():
        responses = range(first, first + adapter.outputs)
        yield adapter, torch.cat([problem.settings_of(response) for problem in problems for response in responses])


def poor_or_extrapolating(estimates: Estimates) -> Iterator[str]:
    space, used = estimates.problem.space, list(_with_settings(estimates.problems))
    yield from _once(sentence for adapter, _ in used for sentence in adapter.function._poor_fit())
    yield from _once(sentence for adapter, _ in used for sentence in adapter.function._lost_runs())
    bounds, reached = torch.stack([space.low, space.high]), torch.stack(space.to_user(estimates.points).aminmax(dim=0))
    ends = torch.where(bounds.isfinite(), bounds, reached)  # θ̂ stands for an open bound
    yield from _once(sentence for adapter, x in used for sentence in adapter.extrapolation(x, ends))


def _estimates_lie(estimates: Estimates, share: float) -> str:
    """Begin a sentence about this ``share`` of the estimates."""
    return "The estimate lies" if len(estimates.points) == 1 else f"The estimates of {share:.0%} of the specimens lie"


def _share_failing(problem: Problem, point: Tensor) -> float:
    theta = problem.space.to_user(point)
    return max((adapter.share_failing(x, theta) for adapter, x in _with_settings([problem])), default=0.0)


def among_failures(estimates: Estimates) -> Iterator[str]:
    shares = np.array(list(map(_share_failing, estimates.problems, estimates.points)))
    is_among = shares > _MANY_OUTPUTS
    if is_among.any():
        yield (
            f"{_estimates_lie(estimates, is_among.mean())} among failures: most of the nearest runs lack "
            f"{shares[is_among].mean():.0%} of the outputs that are needed, so the emulator guesses those from farther "
            "runs. Run the simulator there to check it."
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


def estimate_avoided(estimates: Estimates) -> Iterator[str]:
    share, names = _avoided(estimates.problem, estimates.points)
    if share:
        yield f"{_estimates_lie(estimates, share)} {_extrapolates_in(names, estimates.problem)}"


def draws_avoided(solution: Solution) -> Iterator[str]:
    """This is checked once the draws have been made, unless the estimate has had the same warning."""
    share, names = _avoided(solution.problem, solution.target.draws.points[:_CHECKED_DRAWS])
    if share > _MANY_DRAWS and not any(estimate_avoided(solution)):
        yield f"About {share:.0%} of the draws behind the interval lie {_extrapolates_in(names, solution.problem)}"


def error_left_out(estimates: Estimates) -> Iterator[str]:
    if any(adapter.gives_distribution for adapter in estimates.problem.simulator.adapters):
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
