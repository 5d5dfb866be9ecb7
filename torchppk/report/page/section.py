"""One section of the page, and the choice of what it has time and room for."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from html import escape
from typing import TypeVar

import numpy as np
from torch import Tensor

from ...estimation.solution import Solution
from ...problem.simulator.derivatives import computing

__all__ = ["Pace", "folded", "in_columns", "section"]

SECONDS = 10.0
"""That any one part of the page may spend on the simulator."""

_BATCH = 32  # values of θ on which a batched simulator is timed
_TIMINGS = 3  # the least counts, since a first call may be slow and the machine busy
_BRIEF = 0.05  # of the allowance: a trial that took longer is not repeated
_MOST_ROWS = 20  # named rows in a panel

Item = TypeVar("Item")


def section(title: str, sentences: Sequence[str], *parts: str) -> str:
    """``sentences`` are text, and ``parts`` HTML."""
    aside = f'<p class="aside">{escape(" ".join(sentences))}</p>'
    return "\n".join([f"<section><h2>{escape(title)}</h2>", aside, *parts, "</section>"])


def folded(table: str) -> str:
    """A long table, which opens on a click."""
    return f"<details><summary>As a table</summary>{table}</details>"


def in_columns(items: Sequence[Item]) -> list[Sequence[Item]]:
    """``items`` in about equal parts, each few enough for the rows of a panel."""
    parts = np.array_split(np.arange(len(items)), math.ceil(len(items) / _MOST_ROWS))
    return [items[part[0] : part[-1] + 1] for part in parts]


class Pace:
    """How long ``function`` of points (B, q) takes for each. It is timed, since any simulator may be slow."""

    def __init__(self, solution: Solution, function: Callable[[Tensor], object]) -> None:
        points = solution.point.repeat(_BATCH if solution.problem.simulator.batched else 1, 1)
        timings: list[float] = []
        while len(timings) < _TIMINGS and sum(timings) < _BRIEF * SECONDS:
            start = time.perf_counter()
            with computing():
                function(points)
            timings.append(time.perf_counter() - start)
        self.seconds = min(timings) / len(points)

    @classmethod
    def of_simulator(cls, solution: Solution, x: Tensor) -> Pace:
        return cls(solution, solution.problem.simulator.at(x))

    def affords(self, calls: int) -> bool:
        return calls * self.seconds <= SECONDS

    def excuse(self, what: str, calls: int, remedy: str) -> str:
        seconds = calls * self.seconds
        duration = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        return f"Left out: {what}, which would take at least {duration}. In Python, use {remedy}."
