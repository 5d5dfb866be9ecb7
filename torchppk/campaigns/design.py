"""Space-filling designs over the controls and the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.domain import Axis
from ..problem.parameters import ParameterSpace
from ..problem.quadrature import from_unit

__all__ = ["place", "space_filling"]

_MOST_IMPROVED = 500  # runs: improving a larger hypercube takes long, and it is even enough as it comes


def place(unit: np.ndarray, axes: Sequence[Axis], space: ParameterSpace) -> Tensor:
    """Points of the unit cube (m, d + free), as runs (m, d + q) in the user's units."""
    for_x, for_theta = np.hsplit(unit, [len(axes)])
    x = from_unit(for_x, axes) if axes else for_x
    theta = space.report(space.from_cube(like(for_theta, space.low)))
    return torch.cat([like(x, theta), theta], 1)


def space_filling(count: int, axes: Sequence[Axis], space: ParameterSpace, seed: int) -> Tensor:
    """A Latin hypercube of low discrepancy that reaches both ends of every range: (count, d + q)."""
    improve = "random-cd" if count <= _MOST_IMPROVED else None
    centres = qmc.LatinHypercube(len(axes) + space.size, scramble=False, optimization=improve, rng=seed).random(count)
    cells = centres * count - 0.5
    stretched = cells / max(count - 1, 1)
    return place(stretched.clip(0, 1), axes, space)
