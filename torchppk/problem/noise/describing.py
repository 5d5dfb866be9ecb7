"""A form of noise in words."""

from __future__ import annotations

import math

from torchppk_emulators.shared.arrays import like

from ..measurements import Measurements
from .family import Form, NoiseFamily
from .fitted import WeighedForm
from .stated import StatedNoise

__all__ = ["describe", "name_form"]


def name_form(form: Form, stated: StatedNoise, data: Measurements) -> str:
    """Such as "proportional, serial along t"."""
    parts = []
    if stated.is_known:
        parts.append("of the given size" if stated.covariance is None else "of the given covariance")
    if form.proportional:
        parts.append("proportional")
    elif not stated.is_known:
        parts.append("even")
    if form.along is not None:
        parts.append(f"serial along {data.controls[form.along]}")
    elif stated.covariance is None and not form.grouped:
        parts.append("independent")
    if form.grouped:
        parts.append("offset by group")
    return ", ".join(parts)


def describe(family: NoiseFamily, weighed: list[WeighedForm], stated: StatedNoise, data: Measurements) -> str:
    """The form that was taken, which is ``family``'s, with its shape and its rivals."""
    sentences = [name_form(family.form, stated, data), *_figures(family, weighed[0].shape)]
    if stated.heavy_tails:
        count = 0 if family.extra is None else int((family.extra > 0).sum())
        sentences.append(f"heavy tails, with {count} measurement(s) given less weight")
    shares: dict[str, float] = {}
    for form, _, share in weighed:
        name = name_form(form, stated, data)
        shares[name] = shares.get(name, 0.0) + share
    for name, share in list(shares.items())[1:]:
        sentences.append(f"the interval gives {share:.0%} to ({name})")
    return "; ".join(sentences)


def _figures(family: NoiseFamily, shape: tuple[float, ...]) -> list[str]:
    logarithms = like(shape, family.given)
    values = {name: float(value) for name, value in family.values(logarithms).items()}
    figures = []
    if family.reality is not None:
        ends = family.new_variance(logarithms, family.reality).sqrt().aminmax()
        figures.append(f"its sd grows {float(ends.max / ends.min):.3g}-fold with the response")
    if family.series is not None:
        correlation = math.exp(-family.series.gap / values["length"]) * values["odds"] / (1 + values["odds"])
        figures.append(f"neighbours correlate by {correlation:.2f}")
    if family.groups is not None:
        figures.append(f"the offsets' sd is {math.sqrt(values['offsets']):.2g} times the noise sd")
    return figures
