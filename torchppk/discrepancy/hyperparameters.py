"""One response's hyperparameters under one form of noise, at the mode of their posterior."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..problem.noise.family import Form, NoiseFamily
from ..problem.observations import Response
from .family import FIT_SIZE
from .hyperposterior import Hyperposterior, Modes
from .prior import DiscrepancyPrior
from .residuals import Residuals
from .sampling import posterior_mean

__all__ = ["FormFit", "Hyperparameters", "fit_form", "refine"]

_START_SIZE = 128  # measurements on which the starts compete, before the winner is refined on more
_MEAN_UP_TO = 24  # observations; with more, the posterior's mode is as good as its mean


class Hyperparameters(NamedTuple):
    """The discrepancy's prior and the noise of one response."""

    prior: DiscrepancyPrior
    response: Response
    """Under the member of ``noise`` that has this ``shape``."""
    noise: NoiseFamily
    shape: Tensor

    @classmethod
    def at(
        cls, residuals: Residuals, posterior: Hyperposterior, point: Tensor, variance: float | None = None
    ) -> Hyperparameters:
        """Those of a ``point`` of the posterior. ``variance`` is its estimate of τ², if that is at hand."""
        observations, noise, shape = residuals.observations, posterior.noise, posterior.shape(point)
        response = observations.responses[residuals.column]
        if noise.form.names or noise.form != residuals.working.form:
            response = observations.response(residuals.column, noise, shape)
        return cls(posterior.prior(point, variance), response, noise, shape)


class FormFit(NamedTuple):
    """The posterior of the hyperparameters under one form of noise, with its modes."""

    posterior: Hyperposterior
    modes: Modes

    @property
    def form(self) -> Form:
        return self.posterior.noise.form

    @property
    def mode(self) -> Tensor:
        return self.modes.points[0]

    def estimate(self, residuals: Residuals) -> Hyperparameters:
        """The posterior's mean if the observations are few, and else its mode."""
        are_few = len(self.posterior.evidence.y) <= _MEAN_UP_TO
        point = posterior_mean(self.posterior, self.modes) if are_few else self.mode
        return Hyperparameters.at(residuals, self.posterior, point)

    def with_reality(self, residuals: Residuals) -> Residuals:
        """The residuals together with ζ̂ under the mode."""
        posterior = self.posterior
        return residuals.with_reality(posterior.prior(self.mode, 1.0), posterior.noise, posterior.shape(self.mode))


def fit_form(residuals: Residuals, form: Form) -> FormFit:
    """Search for the modes on a small sample, and refine the best on a larger one."""
    posterior = Hyperposterior(residuals, residuals.noise(form), _START_SIZE)
    found = FormFit(posterior, posterior.modes(posterior.starts().points))
    is_whole = len(posterior.evidence.y) + posterior.evidence.repeats >= (~residuals.at_limit).sum()
    return found if is_whole else _on_more(residuals, found)


def refine(residuals: Residuals, found: FormFit) -> FormFit:
    """The same form on as many measurements as may be. Noise that grows with ζ first gets a better ζ̂ from itself."""
    if found.form.power:
        residuals = found.with_reality(residuals)
    return _on_more(residuals, found)


def _on_more(residuals: Residuals, found: FormFit) -> FormFit:
    posterior = Hyperposterior(residuals, residuals.noise(found.form), FIT_SIZE)
    growth = len(posterior.evidence.y) / len(found.posterior.evidence.y)
    if growth <= 1:
        return FormFit(posterior, posterior.modes(found.modes.points))
    start = found.modes.points[:1]
    modes = posterior.modes(start, hessian=growth * found.posterior.curvatures(start))
    if not modes.values[0].isfinite():
        modes = posterior.modes(posterior.starts().points)
    return FormFit(posterior, modes)
