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


def place(unit: np.ndarray, axes: Sequence[Axis], space: ParameterSpace) -> Tensor:
    """Points of the unit cube (m, d + free), as runs (m, d + q) in the user's units."""
    x = like(from_unit(unit[:, : len(axes)], axes), space.low)
    return torch.cat([x, space.report(space.from_cube(like(unit[:, len(axes) :], space.low)))], 1)


def space_filling(count: int, axes: Sequence[Axis], space: ParameterSpace, seed: int) -> Tensor:
    """A Latin hypercube of low discrepancy that reaches both ends of every range: (count, d + q)."""
    improve = "random-cd" if count <= 500 else None
    unit = qmc.LatinHypercube(len(axes) + space.size, scramble=False, optimization=improve, rng=seed).random(count)
    return place(((unit * count - 0.5) / max(count - 1, 1)).clip(0, 1), axes, space)
