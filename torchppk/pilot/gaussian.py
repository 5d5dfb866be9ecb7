"""The working noise and the discrepancy's hyperparameters, for noise that is Gaussian.

The working noise is even or known, unless the user declared a form. A declared form whose size is fitted can take fine
detail that the simulator misses for noise, and the estimate would then aim at another θ. So it is kept only while its
estimate agrees with the plain one, by Hausman's test.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..discrepancy.family import residual_evidence
from ..discrepancy.hyperparameters import Hyperparameters, fit_form
from ..discrepancy.reality import ErrorView, RealityEstimate, tangent_of
from ..discrepancy.residuals import Residuals, split_residuals
from ..discrepancy.tuning import Tuning
from ..discrepancy.weighing import NoiseForms, fit_declared
from ..kernels.projection import orthonormalise
from ..problem.noise.family import Form
from ..problem.noise.fitted import FittedNoise, ShapedForm
from ..problem.problem import Problem
from .least_squares import Pilot
from .model import CalibrationModel

__all__ = ["GaussianFit", "fit_gaussian", "with_extra"]

_LEVEL = 0.05  # of Hausman's test; to set a true form aside costs little, since it still sets the interval's width


class GaussianFit(NamedTuple):
    """A model before anything is factored."""

    forms: NoiseForms
    pilot: Pilot

    @classmethod
    def of(cls, model: CalibrationModel) -> GaussianFit:
        return cls(model.noise_forms(), model.pilot)

    @property
    def problem(self) -> Problem:
        return self.forms.problem

    def model(self) -> CalibrationModel:
        """Under the declared form of noise if the data agree with it, and else under plain noise."""
        model, noise = self._factor(), self.problem.observations.fitted
        if noise.is_plain:
            return model
        plain = fit_gaussian(self.problem, self.forms.tuning, self.pilot, noise.extra, plain=True)._factor()
        return model if _agree(model.reality(), plain.reality()) else plain

    def _factor(self) -> CalibrationModel:
        return CalibrationModel.factor(self.problem, self.forms.priors, self.forms.tuning, self.pilot)


def _agree(declared: RealityEstimate, plain: RealityEstimate) -> bool:
    """Hausman's test, on the parts of the two estimates of reality that lie along the sensitivities.

    Their difference must be within chance under the declared model. But detail that a form has taken for noise swells
    that yardstick. So noise that grows must pass under the plain model too. Weights for serial noise alone gain next
    to nothing where they are right, so they may move the estimate only within the plain model's own standard error.
    """
    inner, jacobian = plain.problem.inner, plain.simulator.on_nodes.jacobian
    basis = orthonormalise(jacobian.flatten(0, 1).T, inner.flat_weights())
    basis = basis[basis.any(1)].unflatten(1, jacobian.shape[:2])
    loads = inner.weigh(basis)
    difference = loads.flatten(1) @ (declared.values - plain.values).flatten()

    form = plain.problem.observations.stated.form
    yardsticks = [_covariance_of_difference(declared, plain, loads)]
    if form.power:
        yardsticks.append(_covariance_of_difference(plain, declared, loads))
    elif not form.grouped:
        yardsticks.append(plain.covariance(basis))
    statistics = difference @ torch.linalg.pinv(torch.stack(yardsticks), hermitian=True) @ difference
    return not special.chdtrc(len(loads), float(statistics.max())) < _LEVEL


def _covariance_of_difference(own: RealityEstimate, other: RealityEstimate, loads: Tensor) -> Tensor:
    """(R, R): of the difference between two estimates of the inner products with ``loads``, under the first's model."""
    functionals = own.posterior.functionals(loads, own.simulator.on_nodes, own.process.smoothers)
    return ErrorView(other, loads).gap(own.posterior, functionals).sum(0)


def with_extra(problem: Problem, extra: Tensor | None) -> Problem:
    """Under plain noise, with ``extra`` (n, k) added to each measurement's relative variance."""
    observations = problem.observations
    if extra is None and observations.fitted.extra is None and observations.fitted.is_plain:
        return problem
    return problem.observing(observations.under(FittedNoise.plain(len(problem.data.names), extra)))


def fit_gaussian(
    problem: Problem, tuning: Tuning, pilot: Pilot, extra: Tensor | None = None, plain: bool = False
) -> GaussianFit:
    """Under the form of noise that the user declared, unless a ``plain`` fit is asked for."""
    problem, tangent = with_extra(problem, extra), tangent_of(problem.at_data, pilot.point)
    responses = split_residuals(problem, tuning, *tangent)
    if plain or problem.observations.stated.form == Form():
        fits = [fit_form(residuals, Form()).estimate(residuals) for residuals in responses]
    else:
        fits = [fit_declared(residuals) for residuals in responses]
        forms = [ShapedForm(fit.noise.form, tuple(fit.shape.tolist())) for fit in fits]
        fitted = FittedNoise(forms, _gather_reality(problem, responses, fits), extra)
        problem = problem.observing(problem.observations.under(fitted))
    priors = [fit.prior for fit in fits]
    if tuning.kernel is not None or tuning.lam != "ml":  # the user's own recipe, under the working noise
        priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, tuning, pilot.point)]
    return GaussianFit(NoiseForms(problem, tuning, priors, tangent), pilot)


def _gather_reality(problem: Problem, responses: list[Residuals], fits: list[Hyperparameters]) -> Tensor | None:
    if all(fit.noise.reality is None for fit in fits):
        return None
    reality = torch.zeros_like(problem.data.y)
    for residuals, fit in zip(responses, fits, strict=True):
        if fit.noise.reality is not None:
            reality[residuals.rows, residuals.column] = fit.noise.reality
    return reality
