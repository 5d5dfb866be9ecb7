"""The working noise and the discrepancy's hyperparameters, fitted to the residuals of least squares.

The working noise is the one under which θ is estimated. It is even or known, unless the user declared a form.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.noise.structures import FittedNoise, FittedStructure, NoiseStructure
from ..problem.observations import Observations
from .hyperparameters import Hyperparameters, fit_form
from .likelihood import GPOptions, residual_evidence
from .noise_evidence import NoiseEvidence, fit_declared
from .pilot import Pilot
from .posing import Problem
from .reality import tangent_of
from .residuals import Residuals, split_residuals

__all__ = ["GaussianFit", "fit_gaussian", "with_extra"]

# With fewer measurements Hausman's test has no power against noise that grows. On 174 random problems of 15 points,
# such weights gave 2.5 times the error of least squares and plain noise 0.96 times; from 30 points they gain.
_FEWEST_FOR_GROWTH = 25


class GaussianFit(NamedTuple):
    """The hyperparameters and θ₀ of a model, before anything is factored."""

    forms: NoiseEvidence
    pilot: Pilot

    @property
    def problem(self) -> Problem:
        return self.forms.problem


def _may_weigh(observations: Observations) -> bool:
    """Whether a form of noise was declared, and there are enough measurements to test it."""
    form, fewest = observations.stated.form, min(response.count for response in observations.responses)
    return form != NoiseStructure() and (not form.power or fewest >= _FEWEST_FOR_GROWTH)


def with_extra(problem: Problem, extra: Tensor | None) -> Problem:
    """Return the problem under plain noise, with ``extra`` (n, k) added to each measurement's relative variance."""
    observations = problem.observations
    if extra is None and observations.fitted.extra is None and observations.fitted.is_plain:
        return problem
    return problem.observing(observations.under(FittedNoise.plain(len(problem.data.names), extra)))


def fit_gaussian(
    problem: Problem, options: GPOptions, pilot: Pilot, extra: Tensor | None = None, plain: bool = False
) -> GaussianFit:
    """Fit under the form of noise that the user declared, unless a ``plain`` fit is asked for."""
    problem, tangent = with_extra(problem, extra), tangent_of(problem.at_data, pilot.point)
    responses = split_residuals(problem, options, *tangent)
    if plain or not _may_weigh(problem.observations):
        fits = [fit_form(residuals, NoiseStructure()).estimate(residuals) for residuals in responses]
    else:
        fits = [fit_declared(residuals) for residuals in responses]
        forms = [FittedStructure(fit.noise.form, tuple(fit.shape.tolist())) for fit in fits]
        fitted = FittedNoise(forms, _gather_reality(problem, responses, fits), extra)
        problem = problem.observing(problem.observations.under(fitted))
    priors = [fit.prior for fit in fits]
    if options.kernel is not None or options.lam != "ml":  # the user's own recipe, under the working noise
        priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, options, pilot.point)]
    return GaussianFit(NoiseEvidence(problem, options, priors, tangent), pilot)


def _gather_reality(problem: Problem, responses: list[Residuals], fits: list[Hyperparameters]) -> Tensor | None:
    if all(fit.noise.reality is None for fit in fits):
        return None
    reality = torch.zeros_like(problem.data.y)
    for residuals, fit in zip(responses, fits, strict=True):
        if fit.noise.reality is not None:
            reality[residuals.rows, residuals.column] = fit.noise.reality
    return reality
