"""The forms of noise in words: which the evidence found, what part each has, and what it costs the interval."""

from __future__ import annotations

import math
from collections import defaultdict

from ..discrepancy.hyperparameters import Hyperparameters
from ..discrepancy.residuals import Residuals
from ..discrepancy.weighing import WeighedForm
from ..estimation.solution import Solution
from ..problem.noise.family import COUNTS, PROPORTIONAL, Form
from ..problem.observations import Observations
from .wording import listed

__all__ = ["noise_remarks"]

_GROWTH = {COUNTS: "growing like that of counts", PROPORTIONAL: "proportional"}
_WIDER = 1.5  # times the standard error under the working noise; chance alone moves an estimated one nearly as much


def noise_remarks(solution: Solution) -> dict[str, str]:
    """Rows for the summary."""
    data, forms = solution.problem.data, solution.model.noise_forms()
    if not data.controls:
        return {}
    remarks = {}
    for name, residuals, weighed in zip(data.names, forms.residuals, forms.weighed, strict=True):
        remarks["noise form" if len(data.names) == 1 else f"noise form of {name}"] = _describe(residuals, weighed)
    return remarks | _explain_width(solution)


def _name(form: Form, observations: Observations) -> str:
    """Such as "proportional, serial along t"."""
    stated, parts = observations.stated, []
    if stated.is_known:
        parts.append("of the given size" if stated.covariance is None else "of the given covariance")
    if form.power:
        parts.append(_GROWTH[form.power])
    elif not stated.is_known:
        parts.append("even")
    if form.along is not None:
        parts.append(f"serial along {observations.data.controls[form.along]}")
    elif stated.covariance is None and not form.grouped:
        parts.append("independent")
    if form.grouped:
        parts.append("offset by group")
    return ", ".join(parts)


def _describe(residuals: Residuals, weighed: list[WeighedForm]) -> str:
    """The likeliest form with its parameters, its rivals, and the form of the estimate if that is another."""
    observations, likeliest = residuals.observations, weighed[0].mode
    shares: dict[str, float] = defaultdict(float)
    for item in weighed:
        shares[_name(item.form, observations)] += item.share
    first, *rivals = shares
    sentences = [first, *_figures(likeliest)]
    if observations.stated.heavy_tails:
        count = 0 if likeliest.noise.extra is None else int((likeliest.noise.extra > 0).sum())
        sentences.append(f"heavy tails, with {count} measurement(s) given less weight")
    sentences += [f"the interval gives {shares[name]:.0%} to ({name})" for name in rivals]
    working = _name(residuals.working.form, observations)
    if _was_set_aside(residuals):
        sentences.append(f"the estimate takes it as ({working}), since the declared form may discount a real misfit")
    elif working != first:
        sentences.append(f"the estimate takes it as ({working})")
    return "; ".join(sentences)


def _was_set_aside(residuals: Residuals) -> bool:
    return residuals.working.form == Form() != residuals.observations.stated.form


def _figures(mode: Hyperparameters) -> list[str]:
    family = mode.noise
    values = {name: float(value) for name, value in family.values(mode.shape).items()}
    figures = []
    if family.reality is not None:
        ends = family.new_variance(mode.shape, family.reality).sqrt().aminmax()
        figures.append(f"its sd grows {float(ends.max / ends.min):.3g}-fold with the response")
    if family.series is not None:
        correlation = math.exp(-family.series.gap / values["length"]) * values["odds"] / (1 + values["odds"])
        figures.append(f"neighbours correlate by {correlation:.2f}")
    if family.groups is not None:
        figures.append(f"the offsets' sd is {math.sqrt(values['offsets']):.2g} times the noise sd")
    return figures


def _explain_width(solution: Solution) -> dict[str, str]:
    """A row if the interval is wide because what may be detail was allowed to be noise."""
    forms, local = solution.model.noise_forms(), solution.linearisation
    pairs = zip(forms.residuals, forms.weighed, strict=True)
    others = [(item.form, own.working.form) for own, weighed in pairs for item in weighed]
    options = []
    if any(form.along != working.along for form, working in others):
        options.append("serial=False (--no-serial)")
    if any(form.power != working.power for form, working in others):
        options.append("proportional=False (--no-proportional)")
    if not options or not solution.formula.targets_l2:
        return {}
    if not (local.standard_error > _WIDER * local.working_error).any():
        return {}
    remedy = "repeat some measurements" + ("" if solution.problem.observations.stated.is_known else " or give their sd")
    return {
        "wide interval": "the fine detail of the residuals may be noise, or may be real and missed by the simulator. "
        f"The interval allows for both. To settle it, {remedy}; if you know that it is real, say {listed(options)}."
    }
