"""Doubts about how the rows of x were read, and how the simulator treats them."""

from __future__ import annotations

from collections.abc import Iterator

from ..estimation.solution import Solution

__all__ = ["CHECKS"]


def mixes_rows(solution: Solution) -> Iterator[str]:
    if not solution.problem.simulator.pointwise(solution.point):
        yield (
            "The simulator's output at one setting depends on which other settings are in x. It is also "
            "called at quadrature nodes, so make each row's output depend on that row alone, or give "
            'domain="measured".'
        )


def was_read_on_a_guess(solution: Solution) -> Iterator[str]:
    yield from solution.problem.data.doubts
    yield from solution.problem.simulator.arrangement.doubts()


CHECKS = (was_read_on_a_guess, mixes_rows)
