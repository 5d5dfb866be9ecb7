"""The measurements as the mathematics sees them: scaled, with replicates pooled, and with their noise.

An *observation* is the mean of one response's replicates at one setting. Vectors over the M observations hold one
response after another.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from .measurements import Measurements
from .noise.covariance import IndependentNoise, NoiseCovariance

__all__ = ["Observations", "Response"]

_COPIED = 1e-20  # replicates that scatter less were copied, which is no evidence that there is no noise


def _sum_by_group(values: Tensor, group: Tensor) -> Tensor:
    """On the host, because CUDA adds to groups in no fixed order."""
    return like(np.bincount(group.cpu().numpy(), values.cpu().numpy()), values)


class Response(nn.Module):
    """The m observations of one measured quantity, in units of its scale."""

    rows: Tensor
    """(m,) their settings."""
    mean: Tensor
    weights: Tensor
    """(m,) the precision of each, relative to a typical measurement. They sum to ``count``."""
    noise: NoiseCovariance
    """Relative to the variance of a typical measurement."""

    def __init__(self, setting: Tensor, y: Tensor, sd: Tensor | None) -> None:
        super().__init__()
        precision = torch.ones_like(y) if sd is None else sd.pow(-2)
        weight = precision / precision.mean()
        rows, group = setting.unique(return_inverse=True)
        weights = _sum_by_group(weight, group)
        mean = _sum_by_group(weight * y, group) / weights
        self.count = len(y)
        self.known_variance = None if sd is None else float(1 / precision.mean())
        """Of a typical measurement."""
        self.scatter = float((weight * (y - mean[group]).square()).sum())
        """The weighted sum of squares of the replicates about their means."""
        self.repeats = len(y) - len(rows) if self.scatter > _COPIED * len(y) else 0
        """The degrees of freedom of ``scatter``."""
        self.noise = IndependentNoise(1 / weights)
        self.register_buffer("rows", rows)
        self.register_buffer("mean", mean)
        self.register_buffer("weights", weights)


class Observations(nn.Module):
    """All the responses. ``sd`` (n, k) is the known standard deviation of each measurement, in the user's units."""

    sd: Tensor | None
    mean: Tensor
    """(M,)."""
    rows: Tensor
    """(M,) each observation's setting."""
    columns: Tensor
    """(M,) each observation's response."""

    def __init__(self, data: Measurements, sd: Tensor | None) -> None:
        super().__init__()
        responses = []
        for j, scale in enumerate(data.scale):
            seen = ~data.y[:, j].isnan()
            known = None if sd is None else sd[seen, j] / scale
            responses.append(Response(data.setting[seen], data.y[seen, j] / scale, known))
        self._responses = nn.ModuleList(responses)
        self.count = sum(response.count for response in responses)
        """The number of measurements."""
        self._one_a_setting = len(responses) == 1 and len(responses[0].rows) == len(data.settings)
        self.register_buffer("sd", sd)
        self.register_buffer("mean", torch.cat([response.mean for response in responses]))
        self.register_buffer("rows", torch.cat([response.rows for response in responses]))
        self.register_buffer("columns", torch.cat([torch.full_like(r.rows, j) for j, r in enumerate(responses)]))

    @property
    def responses(self) -> list[Response]:
        return [module for module in self._responses if isinstance(module, Response)]

    def pick(self, values: Tensor) -> Tensor:
        """(..., points, k) -> (..., M), from ``values`` whose points begin with the settings."""
        if self._one_a_setting:
            return values[..., : len(self.mean), 0]
        return values[..., self.rows, self.columns]

    def residuals(self, values: Tensor) -> Tensor:
        """Measured less simulated, (..., M)."""
        return self.mean - self.pick(values)

    def split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """(..., M) -> (..., m) for each response."""
        if len(self._responses) == 1:
            return (rows,)
        return rows.split([len(response.rows) for response in self.responses], -1)

    def standardise(self, rows: Tensor) -> Tensor:
        """(..., M) -> (..., M). For residuals, the squares and :attr:`mean_scatter` sum to the least-squares loss."""
        pairs = zip(self.responses, self.split(rows), strict=True)
        return torch.cat([response.noise.whiten(part) / math.sqrt(response.count) for response, part in pairs], -1)

    @property
    def mean_scatter(self) -> float:
        """What replicates add to the least-squares loss, whatever θ is."""
        return sum(response.scatter / response.count for response in self.responses)

    def subset(self, data: Measurements, rows: Tensor) -> Observations:
        """The same noise for ``data``, which are these ``rows`` of the measurements."""
        return Observations(data, None if self.sd is None else self.sd[rows])

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on the noise."""
        return {}

    def record(self) -> Archive:
        return {"sd": self.sd}

    @classmethod
    def restore(cls, saved: Archive, data: Measurements) -> Observations:
        return cls(data, saved["sd"])
