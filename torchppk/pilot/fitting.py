"""The noise and the discrepancy's hyperparameters, fitted to the residuals at θ₀."""

from __future__ import annotations

import torch

from ..discrepancy.reality import Tangent
from ..discrepancy.tuning import Tuning
from ..problem.observations import Observations
from ..problem.problem import Problem
from ..problem.rows import thin
from .gaussian import fit_gaussian
from .least_squares import Pilot
from .model import CalibrationModel
from .robust import fit_heavy_tails

__all__ = ["fit_model"]

_STRAYS = 2.0  # times the least sum of squares: a true form of noise costs ζ̂ a few percent of that
_CHECKED = 1024  # observations


def fit_model(problem: Problem, tuning: Tuning, pilot: Pilot) -> CalibrationModel:
    """The model's problem has the fitted noise. θ₀ stays the least-squares point under the noise as stated.

    Whatever was fitted to ``problem`` before is forgotten.
    """
    model = _fit(problem, tuning, pilot)
    for form in ("proportional", "serial"):
        stated = problem.observations.stated
        if getattr(stated, form) is None and _explains_signal_away(model):
            problem = problem.observing(Observations(problem.data, stated.ruling_out(form)))
            model = _fit(problem, tuning, pilot)
    return model


def _fit(problem: Problem, tuning: Tuning, pilot: Pilot) -> CalibrationModel:
    fit = fit_gaussian(problem, tuning, pilot)
    if problem.observations.stated.heavy_tails:
        fit = fit_heavy_tails(fit)
    return fit.model()


def _explains_signal_away(model: CalibrationModel) -> bool:
    """Whether ζ̂ has left the data, as when a whole peak is taken for noise so that its tails fit better."""
    problem = model.problem
    observations = problem.observations.as_stated()
    if observations is problem.observations:
        return False
    reality = model.reality()
    checked = thin(torch.arange(len(observations.rows), device=observations.rows.device), _CHECKED)
    rows, columns = observations.rows[checked], observations.columns[checked, None]
    tangent = Tangent(*(part[rows] for part in reality.simulator.at_data))
    bases = [solver.basis(problem.data.settings[rows]) for solver in reality.posterior.solvers]
    fits = torch.stack([reality.posterior.mean(tangent, bases), tangent.values])
    residuals = observations.mean[checked] - fits.take_along_dim(columns[None], 2)[..., 0]
    of_reality, of_pilot = residuals.square().sum(1)
    return bool(of_reality > _STRAYS * of_pilot)
