"""Doubts about what the data can say of each parameter."""

from __future__ import annotations

from collections.abc import Iterator

from ..estimation.solution import Solution
from .wording import parameters

__all__ = ["CHECKS"]

_UNIFORM_SD = 12**-0.5  # that of a parameter of which only the bounds are known


def on_a_bound(solution: Solution) -> Iterator[str]:
    space = solution.problem.space
    values = space.free_values(solution.point).tolist()
    for name, point, value in zip(space.free_names, solution.point.tolist(), values, strict=True):
        if min(point, 1 - point) < 1e-6:
            yield (
                f"{name} is on its {'lower' if point < 0.5 else 'upper'} bound, {value:.6g}, and the best fit "
                "may lie beyond it. Widen the bounds if that makes physical sense."
            )


def not_identified(solution: Solution) -> Iterator[str]:
    space, linearisation = solution.problem.space, solution.linearisation
    sd, idle = linearisation.standard_error, linearisation.on_ridge & linearisation.silent
    correlation = (linearisation.covariance / sd / sd[:, None]).nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(0).abs()
    loose, wide = sd > _UNIFORM_SD, sd > 0.05
    linked = ((correlation > 0.99) & wide & wide[:, None]) | ((correlation > 0.9) & (loose | loose[:, None]))
    tangled = linearisation.on_ridge & ~idle
    if not tangled.any():
        tangled = (linked & ~idle).any(1) & ~idle
    if tangled.any():
        yield (
            f"The data cannot tell {parameters(space, tangled)} apart: a change in one is made up by a change "
            "in another. The fit may be good, but the separate values are not identified. Hold one of them "
            "fixed, or measure where they act differently."
        )
    if (alone := (loose | idle) & ~tangled).any():
        yield (
            f"The data hardly determine {parameters(space, alone)}: the bounds say as much as the measurements "
            "do. Use a fixed value, or measure where the simulator is more sensitive."
        )


CHECKS = (on_a_bound, not_identified)
