"""The measurements as the likelihood and the losses take them: scaled, with replicates pooled, and with their noise.

An *observation* is the precision-weighted mean of one response's replicates at one setting or, where errors are
correlated, a single measurement. Vectors over all M observations hold one response after another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from .measurements import Measurements
from .noise.covariances import DenseNoise, IndependentNoise, NoiseCovariance, join_responses, sum_by_group, to_host
from .noise.declaration import STATED_NOISE, StatedNoise
from .noise.structures import FittedNoise, NoiseFamily, NoiseStructure, SeriesLayout, Sizes, label_series, median_gap

__all__ = ["Observations", "Response"]


_QUANTILES = 64  # so many quantiles of |ζ|^power stand for all the measurements when a typical variance is found
_FAINTEST = 1e-30  # the least mean of |ζ|^power, so that a response of zeros causes no division by zero
_COPIED = 1e-20  # replicates that scatter less were copied, which is no evidence that there is no noise


class Response(nn.Module):
    """The m observations of one measured quantity, in units of its scale.

    Args:
        setting, y: The index of each measurement's setting, and its value. Both are (n,).
        noise: Their covariance, relative to the variance of a typical measurement.
        known_variance: That variance, if it is known.
        alone: Whether the noise is independent of the other responses'.
    """

    rows: Tensor
    """(m,) the index of each observation's setting."""
    mean: Tensor
    noise: NoiseCovariance
    observation: Tensor
    """(n,) the observation that each measurement is part of."""
    share: Tensor
    """(n,) its weight in that observation."""

    def __init__(
        self, setting: Tensor, y: Tensor, noise: NoiseCovariance, known_variance: float | None, alone: bool
    ) -> None:
        super().__init__()
        self.count, self.known_variance = len(y), known_variance
        self.scatter = 0.0
        """The weighted sum of squares of the replicates about their means."""
        self.repeats = 0
        """The degrees of freedom of ``scatter``."""
        observation, share = torch.arange(len(y), device=y.device), torch.ones_like(y)
        if alone and isinstance(noise, IndependentNoise):
            setting, observation = setting.unique(return_inverse=True)
            precision = 1 / noise.variances
            noise = IndependentNoise(1 / sum_by_group(precision, observation))
            share = precision * noise.variances[observation]
            mean = sum_by_group(share * y, observation)
            self.scatter = float((precision * (y - mean[observation]).square()).sum())
            if self.scatter > _COPIED * len(y):
                self.repeats = len(y) - len(mean)
            y = mean
        self.noise = noise
        self.register_buffer("rows", setting)
        self.register_buffer("mean", y)
        self.register_buffer("observation", observation)
        self.register_buffer("share", share)

    def known_noise(self) -> NoiseCovariance:
        """Return the covariance of noise whose size is known, in units of the response's scale."""
        assert self.known_variance is not None
        return self.noise.scaled(self.known_variance)

    def adopt_weights(self, weights: Tensor, other: Response) -> Tensor:
        """Convert ``weights`` on the observations of ``other``, which pools the same measurements, to these (r, m)."""
        return sum_by_group(weights[:, other.observation] * other.share, self.observation)


class Observations(nn.Module):
    """All the responses, under the noise that was ``stated`` and, once there are residuals, ``fitted``."""

    mean: Tensor
    """(M,) each observation's value."""
    rows: Tensor
    """(M,) each observation's setting."""
    columns: Tensor
    """(M,) each observation's response."""
    joint: NoiseCovariance | None
    """If noise is correlated across responses, the covariance of all M, in units of each response's scale."""

    def __init__(self, data: Measurements, stated: StatedNoise, fitted: FittedNoise | None = None) -> None:
        super().__init__()
        self.data, self.stated = data, stated
        self.fitted = fitted or FittedNoise.plain(len(data.names))
        responses = []
        for column, (form, shape) in enumerate(self.fitted.forms):
            responses.append(self.response(column, self.family(column, form), like(shape, data.y)))
        self._responses = nn.ModuleList(responses)
        self.count = sum(response.count for response in responses)
        """The number of measurements."""
        self.register_buffer("mean", torch.cat([response.mean for response in responses]))
        self.register_buffer("rows", torch.cat([response.rows for response in responses]))
        self.register_buffer("columns", torch.cat([torch.full_like(r.rows, j) for j, r in enumerate(responses)]))
        in_order = self.rows.equal(torch.arange(len(data.settings), device=self.rows.device))
        self._is_one_per_setting = len(responses) == 1 and in_order
        self.joint = self.join(responses, torch.ones_like(data.scale)) if self.stated.joins_responses else None

    def measured(self, column: int) -> Tensor:
        """Return the rows of y in which this response was measured."""
        return (~self.data.y[:, column].isnan()).nonzero()[:, 0]

    def family(self, column: int, form: NoiseStructure, reality: Tensor | None = None) -> NoiseFamily:
        """Return the covariances that this response may have under ``form``. ``reality`` (n,) overrides ζ̂."""
        rows, fitted = self.measured(column), self.fitted
        if reality is None and fitted.reality is not None:
            reality = fitted.reality[rows, column]
        family = _known_family(self.data, self.stated, rows, column, form)
        if form.power:
            assert reality is not None
            family = replace(family, reality=reality, sizes=_sizes(reality.abs() ** form.power))
        groups = None if self.stated.groups is None else self.stated.groups[rows]
        if form.along is not None:
            family = replace(family, series=_series(self.data.x[rows], groups, form))
        if form.grouped:
            family = replace(family, groups=groups)
        return family if fitted.extra is None else replace(family, extra=fitted.extra[rows, column])

    def response(self, column: int, family: NoiseFamily, shape: Tensor) -> Response:
        """Return the response ``column`` under the noise that ``family`` has at the log parameters ``shape``."""
        rows, data = self.measured(column), self.data
        y = data.y[rows, column] / data.scale[column]
        alone = not self.stated.joins_responses
        return Response(data.setting[rows], y, family.covariance(shape), family.known_variance, alone)

    def join(self, responses: Sequence[Response], sizes: Tensor) -> NoiseCovariance:
        """Return the joint covariance of correlated ``responses``, after each is divided by its entry of ``sizes``."""
        known, units = self.stated.covariance, self.data.scale * sizes
        assert known is not None
        products = units[:, None] * units
        known = known / (products if known.ndim == 3 else products[:, None])
        pairs = zip(responses, sizes.tolist(), strict=True)
        own = [response.known_noise().scaled(size**-2) for response, size in pairs]
        return join_responses(own, known, ~self.data.y.isnan())

    def dense(self) -> Tensor:
        """Return the covariance (M, M) of noise whose size is known, in units of each response's scale."""
        if self.joint is not None:
            return self.joint.matrix()
        return torch.block_diag(*(response.known_noise().matrix() for response in self.responses))

    @property
    def responses(self) -> list[Response]:
        return [module for module in self._responses if isinstance(module, Response)]

    def pick(self, values: Tensor) -> Tensor:
        """Pick the M observed entries from ``values`` (..., points, k), whose points begin with the settings."""
        if self._is_one_per_setting:
            return values[..., : len(self.mean), 0]
        return values[..., self.rows, self.columns]

    def residuals(self, values: Tensor) -> Tensor:
        """Return the residuals (..., M): measured minus simulated."""
        return self.mean - self.pick(values)

    def split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Split ``rows`` (..., M) into a part (..., m) for each response."""
        if len(self._responses) == 1:
            return (rows,)
        return rows.split([len(response.rows) for response in self.responses], -1)

    def standardise(self, rows: Tensor) -> Tensor:
        """Whiten ``rows`` (..., M). For residuals, the squares plus :attr:`mean_scatter` are the least-squares loss."""
        if self.joint is not None:
            precision = sum(response.count / (response.known_variance or 1.0) for response in self.responses)
            return self.joint.whiten(rows) * math.sqrt(len(self.responses) / precision)
        pairs = zip(self.responses, self.split(rows), strict=True)
        return torch.cat([response.noise.whiten(part) / math.sqrt(response.count) for response, part in pairs], -1)

    @property
    def mean_scatter(self) -> float:
        """The scatter of replicates adds this to the least-squares loss, whatever θ is."""
        return sum(response.scatter / response.count for response in self.responses)

    def under(self, fitted: FittedNoise) -> Observations:
        return Observations(self.data, self.stated, fitted)

    def as_stated(self) -> Observations:
        """Return these observations under the noise that least squares assumes: as stated, with any heavy tails."""
        if self.fitted.is_plain:
            return self
        return self.under(FittedNoise.plain(len(self.responses), self.fitted.extra))

    def subset(self, data: Measurements, rows: Tensor) -> Observations:
        """Return the observations of ``data``, which are these ``rows`` of the measurements, under the same noise."""
        return Observations(data, self.stated.subset(rows), self.fitted.subset(rows))

    def record(self) -> Archive:
        return {**STATED_NOISE.record(self.stated), "fitted": self.fitted.record()}

    @classmethod
    def restore(cls, saved: Archive, data: Measurements) -> Observations:
        """Invert :meth:`record`. Version 1 has ``sd`` alone."""
        stated = StatedNoise(**STATED_NOISE.arguments(saved))
        return cls(data, stated, FittedNoise.restore(saved["fitted"]) if "fitted" in saved else None)


def _known_family(
    data: Measurements, stated: StatedNoise, rows: Tensor, column: int, form: NoiseStructure
) -> NoiseFamily:
    ones = torch.ones_like(data.y[rows, column])
    if not stated.is_known:
        return NoiseFamily(form, ones, None, None)
    given = torch.zeros_like(ones) if stated.sd is None else stated.sd[rows, column].square()
    known = None if stated.covariance is None else _marginal(stated.covariance, rows, column)
    total = given if known is None else given + known.diagonal()
    typical = float(1 / (1 / total).mean())
    known = None if known is None else known.scaled(1 / typical)
    return NoiseFamily(form, given / typical, known, typical / float(data.scale[column]) ** 2)


def _marginal(covariance: Tensor, rows: Tensor, column: int) -> NoiseCovariance:
    if covariance.ndim == 3:
        return IndependentNoise(covariance[rows, column, column])
    return DenseNoise(covariance[:, column, :, column]).subset(rows)


def _sizes(powers: Tensor) -> Sizes:
    mean = powers.mean().clamp(min=_FAINTEST)
    quantiles = np.quantile(to_host(powers), (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return Sizes(mean, like(quantiles, powers) / mean)


def _series(x: Tensor, groups: Tensor | None, form: NoiseStructure) -> SeriesLayout:
    settings, along = to_host(x), form.along
    assert along is not None
    members = None if groups is None else to_host(groups)
    label = label_series(settings, along, members, form.restarts)
    span = float(np.ptp(settings[:, along])) or 1.0
    crosses_groups = members is not None and np.unique([label, members], axis=1).shape[1] > label.max() + 1
    gap = median_gap(settings[:, along], label) or span
    return SeriesLayout(x[:, along], torch.as_tensor(label, device=x.device), gap, span, bool(crosses_groups))
