"""A problem with its discrepancy process: what every loss is built on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor, nn

from ..discrepancy.mixture import RealityMixture, average_over_forms
from ..discrepancy.prior import DiscrepancyPrior
from ..discrepancy.process import DiscrepancyProcess
from ..discrepancy.reality import RealityEstimate
from ..discrepancy.smoother import Smoother
from ..discrepancy.tuning import Tuning
from ..discrepancy.weighing import NoiseForms
from ..problem.problem import Problem
from ..problem.quadrature import Quadrature
from .least_squares import Pilot

__all__ = ["CalibrationModel"]


class CalibrationModel(nn.Module):
    """y = yˢ(x, θ) + δ(x) + ε, with all but θ settled."""

    def __init__(self, problem: Problem, process: DiscrepancyProcess, tuning: Tuning, pilot: Pilot) -> None:
        super().__init__()
        self.problem, self.process, self.tuning, self.pilot = problem, process, tuning, pilot
        self._forget()

    def _forget(self) -> None:
        """These are derived from the buffers, so they are made anew after a move or a copy."""
        self._reality: RealityEstimate | None = None
        self._forms: NoiseForms | None = None
        self._over_forms: RealityMixture | None = None

    @classmethod
    def factor(
        cls, problem: Problem, priors: Sequence[DiscrepancyPrior], tuning: Tuning, pilot: Pilot
    ) -> CalibrationModel:
        return cls(problem, DiscrepancyProcess.factor(problem, priors, tuning.solver), tuning, pilot)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._forget()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reality": None, "_forms": None, "_over_forms": None}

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

    def noise_forms(self) -> NoiseForms:
        """The forms of noise that the data allow. They set the interval's width, and have no part in the estimate."""
        if self._forms is None:
            self._forms = NoiseForms(self.problem, self.tuning, self.priors, self.reality().simulator.at_data)
        return self._forms

    def over_forms(self) -> RealityMixture:
        """The posterior of reality under each of those forms."""
        if self._over_forms is None:
            self._over_forms = average_over_forms(self.reality(), self.noise_forms())
        return self._over_forms

    def error_covariance(self, functions: Tensor) -> Tensor:
        """(R, R): of the errors in the inner products of ζ̂ with ``functions`` (R, N, k), under those forms."""
        return self.reality().covariance(functions, self.over_forms().members if self.problem.data.controls else ())

    def on(self, rule: Quadrature) -> CalibrationModel:
        """The same model on other nodes. Nothing is factored again."""
        problem = self.problem.on(rule)
        model = CalibrationModel(problem, self.process.on(problem), self.tuning, self.pilot)
        model._forms = self.noise_forms()
        return model

    def under(self, priors: Sequence[DiscrepancyPrior]) -> CalibrationModel:
        return CalibrationModel.factor(self.problem, priors, self.tuning, self.pilot)

    def sketch(self) -> CalibrationModel | None:
        """If the data are many, the model on a share of them."""
        problem = self.problem.sketch()
        return None if problem is None else CalibrationModel.factor(problem, self.priors, self.tuning, self.pilot)
