"""θ̂ with what lies behind it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..losses.formula import Formula
from ..pilot.model import CalibrationModel
from ..problem.problem import Problem
from ..uncertainty.linearisation import Linearisation
from ..uncertainty.uncertainty import Uncertainty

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
