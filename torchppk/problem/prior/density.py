"""One distribution as plain NumPy, and as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import interpolate, special, stats

from torchppk_emulators.shared.archive import Archive

__all__ = ["SAMPLE_SIZE", "Density"]

SAMPLE_SIZE = 4096
"""Enough to place the 99.9% region."""

_STEP = 1e-4  # of the spread: the square root of the rounding in a second difference, and its truncation, balance here
_TAIL_KNOTS = np.geomspace(1e-4, 1e6, 400)  # how far past the sample a saved table goes, in spreads


@dataclass(frozen=True, eq=False)
class Density:
    """A distribution of p parameters."""

    function: Callable[[np.ndarray], np.ndarray]
    """(B, p) -> (B,): the log density, within the support."""
    sample: np.ndarray
    """(S, p)."""
    support: np.ndarray
    """(2, p): its lower and upper ends."""
    label: str

    def log(self, values: np.ndarray) -> np.ndarray:
        """(..., p) -> (...). It is -inf outside the support."""
        flat = values.reshape(-1, values.shape[-1])
        inside = ((flat >= self.support[0]) & (flat <= self.support[1])).all(1)
        with np.errstate(all="ignore"):
            logs = np.reshape(self.function(np.where(inside[:, None], flat, self.sample[0])), -1)
        return np.where(inside & ~np.isnan(logs), logs, -np.inf).reshape(values.shape[:-1])

    @cached_property
    def spread(self) -> np.ndarray:
        """(p,): the standard deviation of a normal with the same quartiles."""
        return stats.iqr(self.sample, axis=0, scale="normal")

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.sort(self.log(self.sample))

    @property
    def peak(self) -> float:
        """About the largest log density."""
        return float(self._levels[np.isfinite(self._levels)][-1])

    def deviance(self, values: np.ndarray) -> np.ndarray:
        """(B, p) -> (B,): for a normal the squared standard score, and for others that of the same tail probability."""
        logs, levels = self.log(values), self._levels
        tail = np.maximum(np.searchsorted(levels, logs, side="right"), 1) / len(levels)
        return special.chdtri(values.shape[1], tail) + 2 * np.maximum(levels[0] - logs, 0)

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (B, p) and Hessian (B, p, p) of the log density, by differences inside the support."""
        low, high = self.support
        room = np.minimum(values - low, high - values)
        step = _STEP * np.clip(room, _STEP * self.spread, self.spread)
        centre = np.clip(values, low + 3 * step, high - 3 * step)
        moves = step[:, :, None] * np.eye(values.shape[1])

        def gradient(at: np.ndarray) -> np.ndarray:
            """(B, m, p) -> (B, m, p)."""
            ahead, behind = self.log(np.stack([at[:, :, None] + moves[:, None], at[:, :, None] - moves[:, None]]))
            return (ahead - behind) / (2 * step[:, None])

        centre = centre[:, None]
        with np.errstate(invalid="ignore"):
            slopes = gradient(np.concatenate([centre, centre + moves, centre - moves], 1))
            ahead, behind = np.split(slopes[:, 1:], 2, axis=1)
            hessian = (ahead - behind) / (2 * step[:, :, None])
        return _finite(slopes[:, 0]), _finite(hessian)

    def record(self) -> Archive:
        """A file holds no code. So one parameter's density is saved as a table, and a joint one as its sample."""
        saved: Archive = {"sample": self.sample, "support": self.support}
        if self.sample.shape[1] == 1:
            knots = self._knots()
            logs = self.log(knots[:, None])
            saved |= {"knots": knots[logs < np.inf], "logs": logs[logs < np.inf]}
        return {"label": self.label} | {name: torch.tensor(array) for name, array in saved.items()}

    def _knots(self) -> np.ndarray:
        sample, reach = self.sample[:, 0], self.spread * _TAIL_KNOTS
        even = np.linspace(sample.min(), sample.max(), len(_TAIL_KNOTS))
        knots = np.concatenate([sample, even, sample.min() - reach, sample.max() + reach])
        return np.unique(knots.clip(*self.support[:, 0]))

    @classmethod
    def restore(cls, saved: Archive) -> Density:
        """A joint distribution comes back as the normal with its sample's mean and covariance."""
        arrays = {name: item.cpu().numpy() for name, item in saved.items() if isinstance(item, torch.Tensor)}
        sample = arrays["sample"]
        if "knots" in arrays:
            function = interpolate.PchipInterpolator(arrays["knots"], arrays["logs"].clip(min=-1e30))
        else:
            function = stats.multivariate_normal(sample.mean(0), np.cov(sample.T), allow_singular=True).logpdf
        return cls(function, sample, arrays["support"], saved["label"])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
