"""From a problem to its model."""

from __future__ import annotations

from ..discrepancy.tuning import Tuning
from ..problem.problem import Problem
from .fitting import fit_model
from .least_squares import find_pilot
from .model import CalibrationModel

__all__ = ["build_model"]


def build_model(problem: Problem, tuning: Tuning) -> CalibrationModel:
    """θ₀ by least squares, then the discrepancy's hyperparameters from its residuals."""
    return fit_model(problem, tuning, find_pilot(problem, tuning.seed))
