"""What a local optimiser is given, and what it must do."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import rows_per_chunk

__all__ = ["ITERATIONS", "Box", "Expansion", "LocalOptimiser", "Objective", "in_chunks", "sum_of_squares"]

ITERATIONS = 200


class Expansion(NamedTuple):
    """A function about each of B points. All is NaN where the simulator fails."""

    value: Tensor
    """(B,)."""
    gradient: Tensor
    """(B, q)."""
    curvature: Tensor
    """(B, q, q): Gauss–Newton's, or another stand-in for the Hessian that is never negative."""

    def plus(self, other: Expansion) -> Expansion:
        return Expansion(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


Objective = Callable[[Tensor, Tensor], Expansion]
"""From points (b, q) and their rows (b,) in a batch of problems."""


class Box(NamedTuple):
    """Bounds (q,) or (B, q). Equal ends hold a coordinate."""

    lower: Tensor
    upper: Tensor

    def holding(self, held: Tensor, points: Tensor) -> Box:
        """This box, with the coordinates that ``held`` marks fixed at those of ``points``."""
        return Box(torch.where(held, points, self.lower), torch.where(held, points, self.upper))


class LocalOptimiser(Protocol):
    def minimise(self, objective: Objective, start: Tensor, box: Box) -> Minima:
        """The minimum that each row of ``start`` (B, q) leads to."""


def sum_of_squares(residuals: Tensor, slopes: Tensor) -> Expansion:
    """Of ‖r‖², for residuals (B, m), measured less simulated, and the simulator's ``slopes`` (B, q, m)."""
    gradient = -2 * (slopes @ residuals[..., None])[..., 0]
    return Expansion(residuals.square().sum(-1), gradient, 2 * slopes @ slopes.mT)


def in_chunks(objective: Objective, width: int) -> Objective:
    """``objective`` in bounded memory, if each point leads to ``width`` numbers."""
    size = rows_per_chunk(width)

    def chunked(points: Tensor, rows: Tensor) -> Expansion:
        if len(points) <= size:
            return objective(points, rows)
        parts = [objective(*pair) for pair in zip(points.split(size), rows.split(size), strict=True)]
        return Expansion(*(torch.cat(items) for items in zip(*parts, strict=True)))

    return chunked
