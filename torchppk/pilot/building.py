"""From a problem to its model."""

from __future__ import annotations

from torch import Tensor

from ..discrepancy.mixture import RealityMixture, average_over_hyperparameters
from ..discrepancy.tuning import Tuning
from ..problem.problem import Problem
from .fitting import fit_model
from .least_squares import find_pilot, improve_pilot
from .model import CalibrationModel
from .repeats import build_repeats_model, repeats_mixture

__all__ = ["build_mixture", "build_model", "rebuild_model"]


def build_model(problem: Problem, tuning: Tuning) -> CalibrationModel:
    """θ₀ by least squares, then the discrepancy's hyperparameters from its residuals."""
    if not problem.data.controls:
        return build_repeats_model(problem, tuning)
    return fit_model(problem, tuning, find_pilot(problem, tuning.seed))


def rebuild_model(model: CalibrationModel, points: Tensor) -> CalibrationModel:
    """``model``, or a new one if any of ``points`` is a better least-squares fit than the one it was fitted at."""
    if not model.problem.data.controls:
        return model
    stated = model.problem.observing(model.problem.observations.as_stated())
    pilot = improve_pilot(stated, model.pilot, points)
    return model if pilot is model.pilot else fit_model(stated, model.tuning, pilot)


def build_mixture(model: CalibrationModel) -> RealityMixture:
    """The posterior of reality, averaged over all that the model holds fixed."""
    if not model.problem.data.controls:
        return repeats_mixture(model.reality())
    return average_over_hyperparameters(model.reality(), model.tuning)
