"""Doubts about how the simulator treats the rows of x."""

from __future__ import annotations

from collections.abc import Iterator

from ..estimation.solution import Solution

__all__ = ["CHECKS"]


def mixes_rows(solution: Solution) -> Iterator[str]:
    if not solution.problem.simulator.pointwise(solution.point):
        yield (
            "The simulator's output at one setting depends on which other settings are in x. It is also "
            "called at quadrature nodes, so make each row's output depend on that row alone."
        )


CHECKS = (mixes_rows,)
