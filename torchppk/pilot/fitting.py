"""The noise and the discrepancy's hyperparameters, fitted to the residuals at θ₀."""

from __future__ import annotations

from ..discrepancy.tuning import Tuning
from ..problem.problem import Problem
from .gaussian import fit_gaussian
from .least_squares import Pilot
from .model import CalibrationModel
from .robust import fit_heavy_tails

__all__ = ["fit_model"]


def fit_model(problem: Problem, tuning: Tuning, pilot: Pilot) -> CalibrationModel:
    """The model's problem has the fitted noise. θ₀ stays the least-squares point under the noise as stated.

    Whatever was fitted to ``problem`` before is forgotten.
    """
    fit = fit_gaussian(problem, tuning, pilot)
    if problem.observations.stated.heavy_tails:
        fit = fit_heavy_tails(fit)
    return fit.model()
