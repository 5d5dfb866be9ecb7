"""The noise and the discrepancy's hyperparameters, for noise that is Gaussian."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..discrepancy.family import residual_evidence
from ..discrepancy.hyperparameters import ResponseFit, fit_response
from ..discrepancy.prior import DiscrepancyPrior
from ..discrepancy.reality import Tangent, tangent_of
from ..discrepancy.residuals import Residuals, split_residuals
from ..discrepancy.tuning import Tuning
from ..problem.noise.fitted import FittedNoise
from ..problem.problem import Problem
from .least_squares import Pilot
from .model import CalibrationModel

__all__ = ["GaussianFit", "fit_gaussian", "with_extra"]


class GaussianFit(NamedTuple):
    """A model before anything is factored."""

    problem: Problem
    priors: list[DiscrepancyPrior]
    tuning: Tuning
    pilot: Pilot
    tangent: Tangent
    """At the settings."""

    @classmethod
    def of(cls, model: CalibrationModel) -> GaussianFit:
        return cls(model.problem, model.priors, model.tuning, model.pilot, model.reality().simulator.at_data)

    def residuals(self) -> list[Residuals]:
        return split_residuals(self.problem, self.tuning, *self.tangent)

    def model(self) -> CalibrationModel:
        return CalibrationModel.factor(self.problem, self.priors, self.tuning, self.pilot)


def with_extra(problem: Problem, extra: Tensor | None) -> Problem:
    """Under the noise as stated, with ``extra`` (n, k) added to each measurement's relative variance."""
    observations = problem.observations
    nothing = FittedNoise.nothing(len(problem.data.names), extra)
    if extra is None and observations.fitted.extra is None and observations.fitted.forms == nothing.forms:
        return problem
    return problem.observing(observations.under(nothing))


def fit_gaussian(problem: Problem, tuning: Tuning, pilot: Pilot, extra: Tensor | None = None) -> GaussianFit:
    problem, tangent = with_extra(problem, extra), tangent_of(problem.at_data, pilot.point)
    responses = split_residuals(problem, tuning, *tangent)
    fits = [fit_response(residuals) for residuals in responses]
    forms = [fit.forms for fit in fits]
    if forms != problem.observations.fitted.forms:
        fitted = FittedNoise(forms, _gather_reality(problem, responses, fits), extra)
        problem = problem.observing(problem.observations.under(fitted))
    priors = [fit.prior for fit in fits]
    if tuning.kernel is not None or tuning.lam != "ml":  # the user's own recipe, under the noise that was found
        priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, tuning, pilot.point)]
    return GaussianFit(problem, priors, tuning, pilot, tangent)


def _gather_reality(problem: Problem, responses: list[Residuals], fits: list[ResponseFit]) -> Tensor | None:
    if all(fit.reality is None for fit in fits):
        return None
    reality = torch.zeros_like(problem.data.y)
    for residuals, fit in zip(responses, fits, strict=True):
        if fit.reality is not None:
            reality[residuals.rows, residuals.column] = fit.reality
    return reality
