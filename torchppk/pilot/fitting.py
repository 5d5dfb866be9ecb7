"""The noise and the discrepancy's hyperparameters, fitted to the residuals at θ₀."""

from __future__ import annotations

from ..discrepancy.family import residual_evidence
from ..discrepancy.tuning import Tuning
from ..problem.problem import Problem
from .least_squares import Pilot
from .model import CalibrationModel

__all__ = ["fit_model"]


def fit_model(problem: Problem, tuning: Tuning, pilot: Pilot) -> CalibrationModel:
    priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, tuning, pilot.point)]
    return CalibrationModel.factor(problem, priors, tuning, pilot)
