"""Noise that is correlated along a control, as a logger's is."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from .covariance import NoiseCovariance
from .host import to_host

__all__ = ["SerialNoise"]


class SerialNoise(NoiseCovariance):
    """White noise plus an Ornstein–Uhlenbeck process, which on an even grid is AR(1).

        N_ij = white_i [i = j] + sd_i sd_j exp(-|position_i - position_j| / length) [series_i = series_j]

    A Kalman filter whitens it in time linear in m, at any spacing. ``length`` has no dimension but those of a batch.
    """

    white: Tensor
    sd: Tensor
    position: Tensor
    series: Tensor
    length: Tensor

    def __init__(self, white: Tensor, sd: Tensor, position: Tensor, series: Tensor, length: Tensor) -> None:
        super().__init__()
        self.register_buffer("white", white)
        self.register_buffer("sd", sd)
        self.register_buffer("position", position)
        self.register_buffer("series", series)
        self.register_buffer("length", length)

    def diagonal(self) -> Tensor:
        return self.white + self.sd.square()

    def matrix(self) -> Tensor:
        distance = (self.position[:, None] - self.position).abs()
        together = self.series[:, None] == self.series
        correlation = torch.exp(distance * (-1 / self.length)[..., None, None]) * together
        return torch.addcmul(torch.diag_embed(self.white), self.sd[..., :, None] * self.sd[..., None, :], correlation)

    def scaled(self, factor: float) -> SerialNoise:
        return SerialNoise(factor * self.white, factor**0.5 * self.sd, self.position, self.series, self.length)

    def plus(self, variances: Tensor) -> SerialNoise:
        return SerialNoise(self.white + variances, self.sd, self.position, self.series, self.length)

    def subset(self, index: Tensor) -> SerialNoise:
        return SerialNoise(self.white[index], self.sd[index], self.position[index], self.series[index], self.length)

    def order(self) -> np.ndarray:
        return np.lexsort([to_host(self.position), to_host(self.series)])

    def _decay(self, order: np.ndarray) -> np.ndarray:
        """(m - 1,): the correlation of each serial error with the next in ``order``."""
        position, series = to_host(self.position)[order], to_host(self.series)[order]
        gaps = np.where(np.diff(series) == 0, np.diff(position), np.inf)
        return np.exp(-gaps / float(to_host(self.length)))

    def times(self, rows: Tensor) -> Tensor:
        """The correlation matrix is L⁻¹ + L⁻ᵀ − I, where L has ones on its diagonal and minus the decay below it."""
        order = self.order()
        band = np.stack([np.ones(len(order)), np.append(-self._decay(order), 0.0)])
        columns = to_host(rows * self.sd).T[order]
        of_earlier, of_later = (dtbtrs(band, columns, uplo="L", trans=trans)[0] for trans in "NT")
        correlated = np.empty_like(columns)
        correlated[order] = of_earlier + of_later - columns
        return rows * self.white + like(correlated.T, rows) * self.sd

    def whitener(self) -> LinearOperator:
        order = self.order()
        white, sd = to_host(self.white)[order], to_host(self.sd)[order]
        return _KalmanFilter(order, sd, self._decay(order), white / sd**2)


class _KalmanFilter(LinearOperator):
    """From errors to their standardised innovations.

    In the given ``order`` and in units of ``sd``, the errors are a state of unit variance, which shrinks by ``decay``
    (m - 1,) from each to the next, plus noise of variance ``white``.
    """

    def __init__(self, order: np.ndarray, sd: np.ndarray, decay: np.ndarray, white: np.ndarray) -> None:
        super().__init__(np.float64, (len(order), len(order)))
        predicted = [1.0]  # the state's variance, given the errors before it
        for shrink, noise in zip((decay**2).tolist(), white[:-1].tolist(), strict=True):
            filtered = predicted[-1] * noise / (predicted[-1] + noise)
            predicted.append(shrink * filtered + (1 - shrink))
        total = np.array(predicted) + white
        self.order, self.sd, self.spread = order, sd[:, None], np.sqrt(total)[:, None]
        # forecast[i + 1] = memory[i] forecast[i] + gain[i] error[i], a bidiagonal system in LAPACK's band storage.
        self.gain = (decay * (predicted / total)[:-1])[:, None]
        memory = decay * (white / total)[:-1]
        self.band = np.stack([np.ones_like(total), np.append(-memory, 0.0)])

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        errors = columns[self.order] / self.sd
        news = np.zeros_like(errors)
        news[1:] = self.gain * errors[:-1]
        forecast = dtbtrs(self.band, news, uplo="L")[0]
        return (errors - forecast) / self.spread

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        errors = columns / self.spread
        news = dtbtrs(self.band, errors, uplo="L", trans="T")[0]
        errors[:-1] -= self.gain * news[1:]
        result = np.empty_like(errors)
        result[self.order] = errors / self.sd
        return result
