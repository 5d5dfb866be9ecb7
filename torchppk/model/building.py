"""From a problem to its model."""

from __future__ import annotations

from torch import Tensor

from .fitting import CalibrationModel, fit_gaussian
from .likelihood import GPOptions
from .mixture import RealityMixture, average_over_hyperparameters
from .no_controls import build_repeats_model, repeats_mixture
from .outliers import fit_heavy_tails
from .pilot import Pilot, find_pilot, improve_pilot
from .posing import Problem

__all__ = ["build_mixture", "build_model", "rebuild_model"]


def build_model(problem: Problem, tuning: GPOptions) -> CalibrationModel:
    """θ₀ by least squares, then the discrepancy's hyperparameters from its residuals."""
    if not problem.data.controls:
        return build_repeats_model(problem, tuning)
    return _fit_model(problem, tuning, find_pilot(problem, tuning.seed))


def _fit_model(problem: Problem, tuning: GPOptions, pilot: Pilot) -> CalibrationModel:
    """The model's problem has the working noise. θ₀ stays the least-squares point under the noise as stated."""
    fit = fit_gaussian(problem, tuning, pilot)
    if problem.observations.stated.heavy_tails:
        fit = fit_heavy_tails(fit)
    return fit.model()


def rebuild_model(model: CalibrationModel, points: Tensor) -> CalibrationModel:
    """``model``, or a new one if any of ``points`` is a better least-squares fit than the one it was fitted at."""
    if not model.problem.data.controls:
        return model
    stated = model.problem.observing(model.problem.observations.as_stated())
    pilot = improve_pilot(stated, model.pilot, points)
    return model if pilot is model.pilot else _fit_model(stated, model.tuning, pilot)


def build_mixture(model: CalibrationModel) -> RealityMixture:
    """The posterior of reality, averaged over all that the model holds fixed."""
    if not model.problem.data.controls:
        return repeats_mixture(model.reality())
    return average_over_hyperparameters(model.reality(), model.noise_forms(), model.over_forms())
