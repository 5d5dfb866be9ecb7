"""One response's discrepancy prior, with its hyperparameters fixed."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..problem.observations import Response
from .covariance import Covariance
from .solvers import Solver, make_solver

__all__ = ["DiscrepancyPrior"]


class DiscrepancyPrior(NamedTuple):
    """δ ~ GP(0, variance × covariance), and a typical measurement has the noise variance × nugget."""

    covariance: Covariance
    nugget: float
    """The paper's nλ."""
    variance: float
    """τ², in units of the response's scale."""

    @property
    def noise_variance(self) -> float:
        """σ²."""
        return self.nugget * self.variance

    def solver(self, settings: Tensor, response: Response, kind: str = "auto") -> Solver:
        """Factor K(X, X) + nλN at the observations of ``response``."""
        return make_solver(self.covariance, settings[response.rows], response.noise.scaled(self.nugget), kind)
