"""θ̂ with what lies behind it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.formula import Formula
from ..pilot.model import CalibrationModel
from ..problem.problem import Problem
from ..uncertainty.linearisation import Linearisation
from ..uncertainty.uncertainty import NEAR, Uncertainty

__all__ = ["Solution"]


@dataclass(frozen=True)
class Solution:
    formula: Formula
    minima: Minima
    """The formula's, with θ̂ first."""
    uncertainty: Uncertainty
    shift: float = 0.0
    """How far θ̂ moved on other nodes, in standard errors."""

    @property
    def point(self) -> Tensor:
        """θ̂."""
        return self.minima.point[0]

    @property
    def model(self) -> CalibrationModel:
        """With the default priors, whatever the method has made of them."""
        return self.uncertainty.model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def linearisation(self) -> Linearisation:
        return self.uncertainty.linearisation

    def basins(self) -> Tensor:
        """(B, q): the estimated L2 loss's minima. Each is given as the method's own minimum there, if it has one."""
        basins, local = self.uncertainty.basins, self.linearisation
        gaps = ((basins[:, None] - self.minima.point).abs() / local.span).amax(-1)
        gap, nearest = gaps.min(1)
        is_mutual = gaps.argmin(0)[nearest] == torch.arange(len(basins), device=basins.device)
        return torch.where((is_mutual & (gap < 2 * NEAR))[:, None], self.minima.point[nearest], basins)

    def shares(self) -> Tensor:
        """(B,): the share of the draws that is nearest to each of :meth:`basins`."""
        local, basins = self.linearisation, self.uncertainty.basins
        scale = torch.maximum(basins.amax(0) - basins.amin(0), 6 * local.standard_error).clamp(min=1e-300)
        nearest = ((self.uncertainty.draws.points[:, None] - basins) / scale).square().sum(-1).argmin(1)
        return torch.nn.functional.one_hot(nearest, len(basins)).to(basins).mean(0)
