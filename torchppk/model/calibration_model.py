"""The model on which every loss is built: the simulator, a Gaussian process for its discrepancy, and the noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from ..kernels.projection import orthonormalise
from ..problem.quadrature import Quadrature
from .discrepancy import DiscrepancyProcess
from .fitting import GaussianFit, fit_gaussian
from .gaussian_process import DiscrepancyPrior
from .likelihood import GPOptions
from .mixture import RealityMixture, average_over_forms, average_over_hyperparameters
from .noise_evidence import NoiseEvidence
from .outliers import fit_heavy_tails, suspects_in
from .pilot import Pilot, find_pilot, improve_pilot
from .posing import Problem
from .reality import ErrorView, RealityEstimate
from .simulator_error import SimulatorError

__all__ = ["CalibrationModel"]

_LEVEL = 0.05  # of Hausman's test; to set a true form aside costs little, since it still sets the interval's width
_ERROR_DRAWS = 256  # they give the variance of an emulator's error to about a tenth


class CalibrationModel(nn.Module):
    """The model y = yˢ(x, θ) + δ(x) + ε, with all but θ settled. A problem with no controls has a ``RepeatsModel``."""

    learns_discrepancy: ClassVar[bool] = True
    """Whether δ has hyperparameters to fit, and a smoothness by which the methods differ."""

    def __init__(self, problem: Problem, process: DiscrepancyProcess, options: GPOptions, pilot: Pilot) -> None:
        super().__init__()
        self.problem, self.process, self.options, self.pilot = problem, process, options, pilot
        self._temperature: float | None = None
        self._forget()

    def _forget(self) -> None:
        """Drop what is derived from the buffers, so that it is made anew after a move or a copy."""
        self._reality: RealityEstimate | None = None
        self._forms: NoiseEvidence | None = None
        self._over_forms: RealityMixture | None = None

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._forget()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reality": None, "_forms": None, "_over_forms": None}

    @classmethod
    def fit(cls, problem: Problem, options: GPOptions) -> Self:
        """Find θ₀ by least squares, and fit the discrepancy and the noise to its residuals."""
        return cls._fit_at(problem, options, find_pilot(problem, options.seed))

    @classmethod
    def _fit_at(cls, problem: Problem, options: GPOptions, pilot: Pilot) -> Self:
        fit = fit_gaussian(problem, options, pilot)
        return cls.of(fit_heavy_tails(fit) if problem.observations.stated.heavy_tails else fit)

    def refit(self, points: Tensor) -> Self:
        """Return this model, or a new one if any of ``points`` (B, q) is a better least-squares fit than θ₀."""
        stated = self.problem.observing(self.problem.observations.as_stated())
        pilot = improve_pilot(stated, self.pilot, points)
        return self if pilot is self.pilot else self._fit_at(stated, self.options, pilot)

    @classmethod
    def of(cls, fit: GaussianFit) -> Self:
        """Factor ``fit``: under its declared form of noise if the data agree with that, and else under plain noise.

        A form can take detail that the simulator misses for noise, and its estimate then aims at another θ. Narrow
        detail leaves outliers under it, and broad detail fails Hausman's test.
        """
        options, noise = fit.forms.options, fit.problem.observations.fitted
        model = cls.factor(fit.problem, fit.forms.priors, options, fit.pilot)
        if noise.is_plain:
            return model
        plain = cls.of(fit_gaussian(fit.problem, options, fit.pilot, noise.extra, plain=True))
        agrees = not suspects_in(fit).any() and _passes_hausman(model.reality(), plain.reality())
        return model if agrees else plain

    @classmethod
    def factor(cls, problem: Problem, priors: Sequence[DiscrepancyPrior], options: GPOptions, pilot: Pilot) -> Self:
        return cls(problem, DiscrepancyProcess.factor(problem, priors, options.solver), options, pilot)

    @property
    def priors(self) -> list[DiscrepancyPrior]:
        return self.process.priors

    @property
    def temperature(self) -> float:
        """The temperature T of the paper's Bayesian form, π(θ) exp(−L(θ) / T).

        It is twice the variance of the data's error along one sensitivity: λτ² = σ² / n, plus that of an emulator.
        """
        if self._temperature is None:
            self._temperature = 2 * (self.process.lam * self.process.typical_variance + self._emulator_variance())
        return self._temperature

    def _emulator_variance(self) -> float:
        """Return the variance of the simulator's own error at θ₀, on average over orthonormal sensitivities."""
        problem = self.problem
        error = SimulatorError(problem, _ERROR_DRAWS, np.random.default_rng([self.options.seed, 5]))
        if not error or not len(basis := _sensitivity_basis(self.reality())):
            return 0.0
        products = error.on_loss(self.pilot.point.expand(len(basis), -1), basis) / 2
        return float(products.square().mean())

    def reality(self) -> RealityEstimate:
        """Return the estimate ζ̂, which does not depend on the calibration method."""
        if self._reality is None:
            self._reality = RealityEstimate(self.problem, self.pilot.point, self.process)
        return self._reality

    def noise_forms(self) -> NoiseEvidence:
        """Return the forms of noise that the data allow. They set the interval's width, and never the estimate."""
        if self._forms is None:
            self._forms = NoiseEvidence(self.problem, self.options, self.priors, self.reality().simulator.at_data)
        return self._forms

    def over_forms(self) -> RealityMixture:
        """Return the posterior of reality, averaged over those forms at the modes of their hyperparameters."""
        if self._over_forms is None:
            self._over_forms = average_over_forms(self.reality(), self.noise_forms())
        return self._over_forms

    def mixture(self) -> RealityMixture:
        """Build the posterior of reality, averaged over all that the model holds fixed."""
        return average_over_hyperparameters(self.reality(), self.noise_forms(), self.over_forms())

    def error_covariance(self, functions: Tensor) -> Tensor:
        """Return the covariance (R, R) of the errors in ⟨ζ̂, f⟩ under those forms, for ``functions`` f (R, N, k)."""
        return self.reality().covariance(functions, self.over_forms().members)

    def noise_variances(self, priors: Sequence[DiscrepancyPrior]) -> list[float]:
        """Return those of a method's own ``priors``, except where another form than the working one is likelier."""
        forms = self.noise_forms()
        choices = zip(priors, forms.working, forms.likeliest, strict=True)
        return [(own if best is working else best.prior).noise_variance for own, working, best in choices]

    def on(self, rule: Quadrature) -> Self:
        """The same model on other nodes. Nothing is factored again."""
        problem = self.problem.on(rule)
        model = type(self)(problem, self.process.on(problem), self.options, self.pilot)
        model._forms = self.noise_forms()
        return model

    def under(self, priors: Sequence[DiscrepancyPrior]) -> Self:
        return self.factor(self.problem, priors, self.options, self.pilot)

    def sketch(self) -> Self | None:
        """Return the model on a sample of the data, or None if they are few."""
        problem = self.problem.sketch()
        return None if problem is None else self.factor(problem, self.priors, self.options, self.pilot)


def _sensitivity_basis(reality: RealityEstimate) -> Tensor:
    """Return orthonormal functions (r, N, k) on the nodes that span the sensitivities at θ₀."""
    jacobian = reality.simulator.on_nodes.jacobian
    basis = orthonormalise(jacobian.flatten(0, 1).T, reality.problem.inner.flat_weights())
    return basis[basis.any(1)].unflatten(1, jacobian.shape[:2])


def _passes_hausman(declared: RealityEstimate, plain: RealityEstimate) -> bool:
    """Apply Hausman's test to the parts of two estimates of reality that lie along the sensitivities.

    Their difference must be within chance under the declared model, but detail that was taken for noise swells that
    yardstick. Right weights remove part of the plain estimate's error and no more, so the move must also be within that
    error. The exceptions are groups, and serial noise that grows: there weights gain much, and the plain model
    understates its own error.
    """
    basis = _sensitivity_basis(plain)
    weighted = plain.problem.inner.weigh(basis)
    difference = weighted.flatten(1) @ (declared.values - plain.values).flatten()

    form = plain.problem.observations.stated.form
    functionals = declared.posterior.functionals(weighted, declared.simulator.on_nodes, declared.process.smoothers)
    yardsticks = [ErrorView(plain, weighted).gap(declared.posterior, functionals).sum(0)]
    if not (form.grouped or (form.power and form.along is not None)):
        yardsticks.append(plain.covariance(basis))
    statistics = difference @ torch.linalg.pinv(torch.stack(yardsticks), hermitian=True) @ difference
    return not special.chdtrc(len(weighted), float(statistics.max())) < _LEVEL
