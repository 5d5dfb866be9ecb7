"""The model on which every loss is built, and how it is fitted to the residuals of least squares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from scipy import special
from torch import Tensor, nn

from ..kernels.projection import orthonormalise
from ..problem.noise.structures import FittedNoise, FittedStructure, NoiseStructure
from ..problem.observations import Observations
from ..problem.quadrature import Quadrature
from .discrepancy import DiscrepancyProcess, Smoother
from .gaussian_process import DiscrepancyPrior
from .hyperparameters import Hyperparameters, fit_form
from .likelihood import GPOptions, residual_evidence
from .mixture import RealityMixture, average_over_forms
from .noise_evidence import NoiseEvidence, fit_declared
from .pilot import Pilot
from .posing import Problem
from .reality import ErrorView, RealityEstimate, tangent_of
from .residuals import Residuals, split_residuals

__all__ = ["CalibrationModel", "GaussianFit", "fit_gaussian", "with_extra"]


class CalibrationModel(nn.Module):
    """y = yˢ(x, θ) + δ(x) + ε, with all but θ settled."""

    def __init__(self, problem: Problem, process: DiscrepancyProcess, tuning: GPOptions, pilot: Pilot) -> None:
        super().__init__()
        self.problem, self.process, self.tuning, self.pilot = problem, process, tuning, pilot
        self._forget()

    def _forget(self) -> None:
        """These are derived from the buffers, so they are made anew after a move or a copy."""
        self._reality: RealityEstimate | None = None
        self._forms: NoiseEvidence | None = None
        self._over_forms: RealityMixture | None = None

    @classmethod
    def factor(
        cls, problem: Problem, priors: Sequence[DiscrepancyPrior], tuning: GPOptions, pilot: Pilot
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

    def noise_forms(self) -> NoiseEvidence:
        """The forms of noise that the data allow. They set the interval's width, and have no part in the estimate."""
        if self._forms is None:
            self._forms = NoiseEvidence(self.problem, self.tuning, self.priors, self.reality().simulator.at_data)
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


# The working noise and the discrepancy's hyperparameters, for noise that is Gaussian.
#
# The working noise is even or known, unless the user declared a form. A declared form whose size is fitted can take
# fine
# detail that the simulator misses for noise, and the estimate would then aim at another θ. So it is kept only while its
# estimate agrees with the plain one, by Hausman's test.

_LEVEL = 0.05  # of Hausman's test; to set a true form aside costs little, since it still sets the interval's width
# With fewer measurements the test has no power against noise that grows. On 174 random problems of 15 points, such
# weights gave 2.5 times the error of least squares and plain noise 0.96 times; from 30 points they gain.
_FEWEST_FOR_GROWTH = 25


class GaussianFit(NamedTuple):
    """A model before anything is factored."""

    forms: NoiseEvidence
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
    that yardstick. So noise that grows must pass under the plain model too. Right weights remove part of the plain
    estimate's error and no more, so the move must also be within that error. The exceptions are groups, and serial
    noise that grows: there weights gain much, and the plain model understates its own error.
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
    if not (form.grouped or (form.power and form.along is not None)):
        yardsticks.append(plain.covariance(basis))
    statistics = difference @ torch.linalg.pinv(torch.stack(yardsticks), hermitian=True) @ difference
    return not special.chdtrc(len(loads), float(statistics.max())) < _LEVEL


def _covariance_of_difference(own: RealityEstimate, other: RealityEstimate, loads: Tensor) -> Tensor:
    """(R, R): of the difference between two estimates of the inner products with ``loads``, under the first's model."""
    functionals = own.posterior.functionals(loads, own.simulator.on_nodes, own.process.smoothers)
    return ErrorView(other, loads).gap(own.posterior, functionals).sum(0)


def _may_weigh(observations: Observations) -> bool:
    """Whether a form of noise was declared, and there are enough measurements to test it."""
    form, fewest = observations.stated.form, min(response.count for response in observations.responses)
    return form != NoiseStructure() and (not form.power or fewest >= _FEWEST_FOR_GROWTH)


def with_extra(problem: Problem, extra: Tensor | None) -> Problem:
    """Under plain noise, with ``extra`` (n, k) added to each measurement's relative variance."""
    observations = problem.observations
    if extra is None and observations.fitted.extra is None and observations.fitted.is_plain:
        return problem
    return problem.observing(observations.under(FittedNoise.plain(len(problem.data.names), extra)))


def fit_gaussian(
    problem: Problem, tuning: GPOptions, pilot: Pilot, extra: Tensor | None = None, plain: bool = False
) -> GaussianFit:
    """Under the form of noise that the user declared, unless a ``plain`` fit is asked for."""
    problem, tangent = with_extra(problem, extra), tangent_of(problem.at_data, pilot.point)
    responses = split_residuals(problem, tuning, *tangent)
    if plain or not _may_weigh(problem.observations):
        fits = [fit_form(residuals, NoiseStructure()).estimate(residuals) for residuals in responses]
    else:
        fits = [fit_declared(residuals) for residuals in responses]
        forms = [FittedStructure(fit.noise.form, tuple(fit.shape.tolist())) for fit in fits]
        fitted = FittedNoise(forms, _gather_reality(problem, responses, fits), extra)
        problem = problem.observing(problem.observations.under(fitted))
    priors = [fit.prior for fit in fits]
    if tuning.kernel is not None or tuning.lam != "ml":  # the user's own recipe, under the working noise
        priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, tuning, pilot.point)]
    return GaussianFit(NoiseEvidence(problem, tuning, priors, tangent), pilot)


def _gather_reality(problem: Problem, responses: list[Residuals], fits: list[Hyperparameters]) -> Tensor | None:
    if all(fit.noise.reality is None for fit in fits):
        return None
    reality = torch.zeros_like(problem.data.y)
    for residuals, fit in zip(responses, fits, strict=True):
        if fit.noise.reality is not None:
            reality[residuals.rows, residuals.column] = fit.noise.reality
    return reality
