"""A problem with its discrepancy process: what every loss is built on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from torch import nn

from ..discrepancy.prior import DiscrepancyPrior
from ..discrepancy.process import DiscrepancyProcess
from ..discrepancy.reality import RealityEstimate
from ..discrepancy.smoother import Smoother
from ..discrepancy.tuning import Tuning
from ..problem.problem import Problem
from ..problem.quadrature import Quadrature
from .least_squares import Pilot

__all__ = ["CalibrationModel"]


class CalibrationModel(nn.Module):
    """y = yˢ(x, θ) + δ(x) + ε, with all but θ settled."""

    def __init__(self, problem: Problem, process: DiscrepancyProcess, tuning: Tuning, pilot: Pilot) -> None:
        super().__init__()
        self.problem, self.process, self.tuning, self.pilot = problem, process, tuning, pilot
        self._reality: RealityEstimate | None = None
        """Derived from the buffers, so it is made anew after a move or a copy."""

    @classmethod
    def factor(
        cls, problem: Problem, priors: Sequence[DiscrepancyPrior], tuning: Tuning, pilot: Pilot
    ) -> CalibrationModel:
        return cls(problem, DiscrepancyProcess.factor(problem, priors, tuning.solver), tuning, pilot)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._reality = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reality": None}

    @property
    def priors(self) -> list[DiscrepancyPrior]:
        return self.process.priors

    @property
    def smoothers(self) -> list[Smoother]:
        return self.process.smoothers

    def reality(self) -> RealityEstimate:
        """ζ̂. It does not depend on the calibration method."""
        if self._reality is None:
            self._reality = RealityEstimate(self.problem, self.pilot.point, self.process)
        return self._reality

    def on(self, rule: Quadrature) -> CalibrationModel:
        """The same model on other nodes. Nothing is factored again."""
        problem = self.problem.on(rule)
        return CalibrationModel(problem, self.process.on(problem), self.tuning, self.pilot)

    def under(self, priors: Sequence[DiscrepancyPrior]) -> CalibrationModel:
        return CalibrationModel.factor(self.problem, priors, self.tuning, self.pilot)

    def sketch(self) -> CalibrationModel | None:
        """If the data are many, the model on a share of them."""
        problem = self.problem.sketch()
        return None if problem is None else CalibrationModel.factor(problem, self.priors, self.tuning, self.pilot)
