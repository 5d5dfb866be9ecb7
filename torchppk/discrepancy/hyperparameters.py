"""The form of the noise and the discrepancy's prior that the losses use."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..problem.noise.family import Form
from ..problem.noise.fitted import WeighedForm
from .candidates import declared_forms
from .family import FIT_SIZE
from .hyperposterior import Hyperposterior
from .prior import DiscrepancyPrior
from .residuals import Residuals
from .sampling import posterior_mean
from .weighing import Weighed, sample_size, weigh_forms

__all__ = ["FAINT", "NOISELESS", "ResponseFit", "fit_response"]

NOISELESS = 1e-12
"""A variance, in units of the response's scale, below which residuals are rounding."""
FAINT = 1e-6
"""A nugget below which the noise is too faint for its form to show or to matter."""

_START_SIZE = 128  # measurements on which the starts compete, before the winner is refined on more
_MEAN_UP_TO = 24  # observations; with more, the posterior's mode is as good as its mean


class ResponseFit(NamedTuple):
    forms: list[WeighedForm]
    prior: DiscrepancyPrior
    reality: Tensor | None
    """(n,): ζ̂ at each measurement, if one of the forms is proportional."""


def fit_response(residuals: Residuals) -> ResponseFit:
    """Forms of noise that were not declared compete, unless the user has fixed the kernel or λ."""
    stated, declared = residuals.observations.stated, declared_forms(residuals)
    best = _fit_form(residuals, declared[0]._replace(proportional=False))
    family = residuals.family
    is_open = family.tuning.is_automatic and family.fixed_nugget() is None and _shows_noise(residuals, best)
    if stated.proportional or (is_open and stated.proportional is None and not stated.is_known):
        residuals = replace(residuals, reality=_reality(residuals, best))
    if stated.proportional:
        best = _fit_form(residuals, declared[0])
    weighed = weigh_forms(residuals, declared, best.modes.points[0], is_open) or [best]
    taken = weighed[0]
    if taken.form.proportional:  # under that form ζ̂ is far more precise where it is small
        residuals = replace(residuals, reality=_reality(residuals, taken))
    if taken.form.proportional or taken.form != best.form:
        best = _refine(residuals, taken)
    posterior, point = best.posterior, best.modes.points[0]
    if len(posterior.evidence.y) <= _MEAN_UP_TO:
        point = posterior_mean(posterior, best.modes)
    shapes = [posterior.shape(point)] + [rival.posterior.shape(rival.modes.points[0]) for rival in weighed[1:]]
    forms = [WeighedForm(w.form, tuple(shape.tolist()), w.share) for w, shape in zip(weighed, shapes, strict=True)]
    is_needed = any(item.form.proportional for item in weighed)
    return ResponseFit(forms, posterior.prior(point), residuals.reality if is_needed else None)


def _fit_form(residuals: Residuals, form: Form) -> Weighed:
    posterior = Hyperposterior(residuals, residuals.noise(form), _START_SIZE)
    found = Weighed(posterior, posterior.modes(posterior.starts().points), 1.0)
    is_whole = len(posterior.evidence.y) + posterior.evidence.repeats >= len(residuals.rows)
    return found if is_whole else _refine(residuals, found)


def _refine(residuals: Residuals, found: Weighed) -> Weighed:
    """The same form on all the measurements, or as many as may be."""
    posterior = Hyperposterior(residuals, residuals.noise(found.form), FIT_SIZE)
    growth = len(posterior.evidence.y) / len(found.posterior.evidence.y)
    if growth <= 1:
        return Weighed(posterior, posterior.modes(found.modes.points), found.share)
    start = found.modes.points[:1]
    modes = posterior.modes(start, hessian=growth * found.posterior.curvatures(start))
    if not modes.values[0].isfinite():
        modes = posterior.modes(posterior.starts().points)
    return Weighed(posterior, modes, found.share)


def _shows_noise(residuals: Residuals, found: Weighed) -> bool:
    """Whether there is noise whose form could be learnt. Replicates that were copied would pass for a form."""
    response, point = residuals.family.response, found.modes.points[0]
    is_copied = response.count > len(response.rows) and not response.repeats
    return not is_copied and float(point[-1].exp()) > FAINT and float(residuals.values.square().mean()) > NOISELESS


def _reality(residuals: Residuals, found: Weighed) -> Tensor:
    posterior, point = found.posterior, found.modes.points[0]
    index = residuals.sample(posterior.noise, sample_size(residuals))
    return residuals.krige(posterior.prior(point, 1.0), posterior.noise, posterior.shape(point), index)
