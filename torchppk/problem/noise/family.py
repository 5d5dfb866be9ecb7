"""The covariances that one response's noise may have under one form.

Relative to the variance of a typical measurement, with u = |ζ|^power / mean |ζ|^power,

    v = given + growth u                                the variance of each measurement's own error
    N = √v ((1 - s) I + s R(length)) √v + known + offsets Z Zᵀ + diag(extra),          s = odds / (1 + odds)

for the serial correlation R and the groups Z. A *shape* holds the logarithms of those of growth, length, odds and
offsets that the form has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import DenseNoise, IndependentNoise, NoiseCovariance
from .grouped import GroupedNoise
from .serial import SerialNoise

__all__ = ["COUNTS", "PROPORTIONAL", "Form", "NoiseFamily", "Series", "Sizes"]

COUNTS, PROPORTIONAL = 1, 2
"""The powers of |ζ| with which the variance of the noise may grow."""


class Form(NamedTuple):
    """The parts of the noise that are estimated. With none, it is even or known."""

    power: int = 0
    """``COUNTS`` or ``PROPORTIONAL``, or 0 if the variance does not grow with ζ."""
    along: int | None = None
    """The control of serial noise."""
    restarts: str = "setting"
    """One of ``series.RESTARTS``."""
    grouped: bool = False

    @property
    def names(self) -> list[str]:
        """Of the entries of a shape."""
        has = {
            "growth": self.power > 0,
            "length": self.along is not None,
            "odds": self.along is not None,
            "offsets": self.grouped,
        }
        return [name for name, present in has.items() if present]


class Sizes(NamedTuple):
    """Of ζ, in units of the response's scale."""

    mean: Tensor
    """Of |ζ|^power over the measurements."""
    quantiles: Tensor
    """Of u over the measurements."""


class Series(NamedTuple):
    position: Tensor
    label: Tensor
    gap: float
    """The usual distance between neighbours."""
    span: float
    crosses_groups: bool


@dataclass(frozen=True)
class NoiseFamily:
    """Tensors are (n,), over the response's measurements. Those that the form does not need are None."""

    form: Form
    given: Tensor
    """The known independent variances, or ones if nothing is known."""
    known: NoiseCovariance | None
    known_variance: float | None
    """Of a typical measurement, in units of the response's scale."""
    reality: Tensor | None = None
    sizes: Sizes | None = None
    series: Series | None = None
    groups: Tensor | None = None
    extra: Tensor | None = None

    def subset(self, index: Tensor) -> NoiseFamily:
        """The same family on these measurements alone."""
        tensors = {name: item[index] for name, item in vars(self).items() if isinstance(item, Tensor)}
        known = None if self.known is None else self.known.subset(index)
        series = self.series
        if series is not None:
            series = series._replace(position=series.position[index], label=series.label[index])
        return replace(self, known=known, series=series, **tensors)  # type: ignore[arg-type]

    def without_extra(self) -> NoiseFamily:
        return replace(self, extra=None)

    def values(self, shape: Tensor) -> dict[str, Tensor]:
        """The entries of ``shape`` (..., s), by name."""
        return dict(zip(self.form.names, shape.exp().unbind(-1), strict=True))

    def covariance(self, shape: Tensor) -> NoiseCovariance:
        """N, for one ``shape`` (s,) or a batch."""
        values = self.values(shape)
        variances = self._unit(values)[..., None] * (self.given + self._growing(values, self.reality))
        noise = self._own_errors(variances, values)
        if self.groups is not None:
            crossed = self.series is not None and self.series.crosses_groups
            noise = GroupedNoise(noise, self.groups, values["offsets"], crossed)
        if isinstance(self.known, IndependentNoise):
            noise = noise.plus(self.known.diagonal())
        elif self.known is not None:
            noise = DenseNoise(self.known.matrix() + noise.matrix())
        return noise if self.extra is None else noise.plus(self.extra)

    def new_variance(self, shape: Tensor, reality: Tensor) -> Tensor:
        """Of a new measurement, in a new group, where ζ is ``reality``."""
        values = self.values(shape)
        variance = torch.ones_like(reality) + self._growing(values, reality)
        if self.known is not None and self.series is not None:
            variance = variance + values["odds"]
        return self._unit(values) * variance + values.get("offsets", 0.0)

    def _unit(self, values: dict[str, Tensor]) -> Tensor:
        """The factor that keeps the geometric mean of v at 1 whatever the growth, unless its floor is known."""
        if self.sizes is None or self.known_variance is not None:
            return self.given.new_ones(())
        return torch.exp(-(values["growth"][..., None] * self.sizes.quantiles).log1p().mean(-1))

    def _growing(self, values: dict[str, Tensor], reality: Tensor | None) -> Tensor | float:
        if self.sizes is None or reality is None:
            return 0.0
        return values["growth"][..., None] * reality.abs() ** self.form.power / self.sizes.mean

    def _own_errors(self, variances: Tensor, values: dict[str, Tensor]) -> NoiseCovariance:
        if self.series is None:
            return IndependentNoise(variances)
        odds = values["odds"][..., None]
        white = variances / (1 + odds)
        serial = odds * white
        if self.known is not None:  # a known covariance stays whole, so this part adds to it
            serial = serial + odds * self.known.diagonal()
        return SerialNoise(white, serial.sqrt(), self.series.position, self.series.label, values["length"])
