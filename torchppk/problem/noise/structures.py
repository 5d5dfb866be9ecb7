"""Structures of noise whose parameters are estimated: growing with the response, serial, and offset by group.

Relative to the variance of a typical measurement, and with u = |ζ|^power / mean |ζ|^power, the covariance is

    N = √v ((1 - s) I + s R(length)) √v + known + offsets Z Zᵀ + diag(extra)
    v = given + growth u        s = odds / (1 + odds)

for each measurement's own variance v, the serial correlation R, the group indicators Z, and the ``extra`` variance of
outliers. A *shape* holds the logarithms of those of growth, length, odds and offsets that a form has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import count_earlier, pair_ranks, ranks

from .covariances import DenseNoise, GroupedNoise, IndependentNoise, NoiseCovariance, SerialNoise

__all__ = [
    "COUNTS",
    "LEFT_OUT",
    "MOST_EXTRA",
    "PROPORTIONAL",
    "RESTARTS",
    "FittedNoise",
    "FittedStructure",
    "NoiseFamily",
    "NoiseStructure",
    "SeriesLayout",
    "Sizes",
    "label_series",
    "median_gap",
]


RESTARTS = ("never", "setting", "group")
"""A new series starts never, or with each repeat and setting of the other controls, or with each group as well."""

_SHORTEST_SERIES = 3  # a control does not split the series if that would leave them shorter than this on average

COUNTS, PROPORTIONAL = 1, 2
"""The powers of |ζ| with which the variance of the noise may grow."""
LEFT_OUT = 1e4
"""A measurement with at least this extra variance is left out when hyperparameters are fitted."""
MOST_EXTRA = 1e24
"""The largest extra variance, which is enough for any error that float64 can tell from the noise."""


class NoiseStructure(NamedTuple):
    """The parts of the noise that are estimated. With none, it is even or known."""

    power: int = 0
    """``COUNTS`` or ``PROPORTIONAL``, or 0 if the variance does not grow with ζ."""
    along: int | None = None
    """This is the position of the control along which errors are serially correlated, if any."""
    restarts: str = "setting"
    """One of ``RESTARTS``."""
    grouped: bool = False

    @property
    def names(self) -> list[str]:
        """The names of the entries of a shape."""
        has = {
            "growth": self.power > 0,
            "length": self.along is not None,
            "odds": self.along is not None,
            "offsets": self.grouped,
        }
        return [name for name, present in has.items() if present]


class Sizes(NamedTuple):
    """The mean of |ζ|^power over the measurements, in units of the response's scale, and the quantiles of u."""

    mean: Tensor
    quantiles: Tensor


class SeriesLayout(NamedTuple):
    position: Tensor
    label: Tensor
    gap: float
    """The usual distance between neighbours."""
    span: float
    crosses_groups: bool


@dataclass(frozen=True)
class NoiseFamily:
    """The covariances N that one response may have under ``form``. Tensors are (n,), or None where not needed."""

    form: NoiseStructure
    given: Tensor
    """The known independent variances, or ones if nothing is known."""
    known: NoiseCovariance | None
    known_variance: float | None
    """The variance of a typical measurement if it is known, in units of the response's scale."""
    reality: Tensor | None = None
    sizes: Sizes | None = None
    series: SeriesLayout | None = None
    groups: Tensor | None = None
    extra: Tensor | None = None

    def subset(self, index: Tensor) -> NoiseFamily:
        """Restrict the family to the measurements at ``index``."""
        tensors = {name: item[index] for name, item in vars(self).items() if isinstance(item, Tensor)}
        known = None if self.known is None else self.known.subset(index)
        series = self.series
        if series is not None:
            series = series._replace(position=series.position[index], label=series.label[index])
        return replace(self, known=known, series=series, **tensors)  # type: ignore[arg-type]

    def without_extra(self) -> NoiseFamily:
        return replace(self, extra=None)

    def values(self, shape: Tensor) -> dict[str, Tensor]:
        """Return the parameters whose logarithms are ``shape`` (..., s), by name."""
        return dict(zip(self.form.names, shape.exp().unbind(-1), strict=True))

    def covariance(self, shape: Tensor) -> NoiseCovariance:
        """Return N for one ``shape`` (s,) or a batch."""
        values = self.values(shape)
        variances = self._normaliser(values)[..., None] * (self.given + self._growing(values, self.reality))
        noise = self._within_groups(variances, values)
        if self.groups is not None:
            crossed = self.series is not None and self.series.crosses_groups
            noise = GroupedNoise(noise, self.groups, values["offsets"], crossed)
        if isinstance(self.known, IndependentNoise):
            noise = noise.plus(self.known.diagonal())
        elif self.known is not None:
            noise = DenseNoise(self.known.matrix() + noise.matrix())
        return noise if self.extra is None else noise.plus(self.extra)

    def new_variance(self, shape: Tensor, reality: Tensor) -> Tensor:
        """Return the relative variance of a new measurement, in a new group, where ζ is ``reality``."""
        values = self.values(shape)
        variance = torch.ones_like(reality) + self._growing(values, reality)
        if self.known is not None and self.series is not None:
            variance = variance + values["odds"]
        return self._normaliser(values) * variance + values.get("offsets", 0.0)

    def _normaliser(self, values: dict[str, Tensor]) -> Tensor:
        """Return the factor that keeps the geometric mean of v at 1 as growth varies. It is 1 for known noise."""
        if self.sizes is None or self.known_variance is not None:
            return self.given.new_ones(())
        return torch.exp(-(values["growth"][..., None] * self.sizes.quantiles).log1p().mean(-1))

    def _growing(self, values: dict[str, Tensor], reality: Tensor | None) -> Tensor | float:
        if self.sizes is None or reality is None:
            return 0.0
        return values["growth"][..., None] * reality.abs() ** self.form.power / self.sizes.mean

    def _within_groups(self, variances: Tensor, values: dict[str, Tensor]) -> NoiseCovariance:
        if self.series is None:
            return IndependentNoise(variances)
        odds = values["odds"][..., None]
        white = variances / (1 + odds)
        serial = odds * white
        if self.known is not None:  # a known covariance stays whole, so this part adds to it
            serial = serial + odds * self.known.diagonal()
        return SerialNoise(white, serial.sqrt(), self.series.position, self.series.label, values["length"])


class FittedStructure(NamedTuple):
    """A form of noise with values for its parameters. By default the noise is even, or as it is known to be."""

    form: NoiseStructure = NoiseStructure()
    shape: tuple[float, ...] = ()


class FittedNoise(nn.Module):
    """The working noise, under which θ is estimated. Each response's is even, known, or of a declared form."""

    reality: Tensor | None
    """(n, k): ζ̂ in units of each response's scale, with which noise may grow."""
    extra: Tensor | None
    """(n, k): the variance that heavy tails add to each measurement, relative to a typical one."""

    def __init__(
        self, forms: list[FittedStructure], reality: Tensor | None = None, extra: Tensor | None = None
    ) -> None:
        super().__init__()
        self.forms = forms
        self.register_buffer("reality", reality)
        self.register_buffer("extra", extra)

    @classmethod
    def plain(cls, responses: int, extra: Tensor | None = None) -> FittedNoise:
        """Return noise with no fitted structure: it is as the user gave it, or else of constant variance."""
        return cls([FittedStructure()] * responses, extra=extra)

    @property
    def is_plain(self) -> bool:
        return all(shaped == FittedStructure() for shaped in self.forms)

    def subset(self, rows: Tensor) -> FittedNoise:
        return FittedNoise(self.forms, **{name: values[rows] for name, values in self.named_buffers()})

    def record(self) -> Archive:
        forms = [
            {"power": power, "along": along, "restarts": restarts, "grouped": grouped, "shape": shape}
            for (power, along, restarts, grouped), shape in self.forms
        ]
        return {"forms": forms, "reality": self.reality, "extra": self.extra}

    @classmethod
    def restore(cls, saved: Archive) -> FittedNoise:
        forms = []
        for entry in saved["forms"]:
            entry = _from_version_2(entry) if isinstance(entry, list) else entry
            form = NoiseStructure(entry["power"], entry["along"], entry["restarts"], entry["grouped"])
            forms.append(FittedStructure(form, tuple(entry["shape"])))
        return cls(forms, saved["reality"], saved["extra"])


def _from_version_2(weighed: list[Archive]) -> Archive:
    """Convert an entry of format version 2, which lists every plausible form. The estimate used the first."""
    form = weighed[0]["form"]
    return {**form, "power": PROPORTIONAL if form["proportional"] else 0, "shape": weighed[0]["shape"]}


def label_series(x: np.ndarray, along: int, groups: np.ndarray | None, restarts: str) -> np.ndarray:
    """Number the series from 0, and return that of each row of ``x`` (n, d)."""
    series = np.zeros(len(x), dtype=np.int64)
    if restarts == "never":
        return series
    if restarts == "group" and groups is not None:
        series = ranks(groups)
    others = [ranks(column) for i, column in enumerate(x.T) if i != along]
    for levels in sorted(others, key=np.max):
        finer = pair_ranks(series, levels)
        if _SHORTEST_SERIES * (finer.max() + 1) > len(x):
            break
        series = finer
    place = pair_ranks(series, ranks(x[:, along]))
    return pair_ranks(series, count_earlier(place))  # repeats are in different series


def median_gap(position: np.ndarray, series: np.ndarray) -> float | None:
    """Return the median distance between neighbours in a series, or None if no series has two positions."""
    order = np.lexsort([position, series])
    gaps = np.diff(position[order])[np.diff(series[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else None
