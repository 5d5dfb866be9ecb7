"""Errors of measurement as they come in practice, and what a user who knew their form would declare."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchppk import Noise

_CORRELATION = 0.8  # between errors one mean gap apart
_BATCHES = 8
_WITHIN = 0.4  # the scatter within a batch, as a share of the offsets'
_FLOOR = 0.03  # of the typical proportional error
_TAILS = 2.5  # Student's degrees of freedom


class Errors(NamedTuple):
    """Each function takes the first control (n,) and reality (n,). Sizes are relative to the problem's σ."""

    covariance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    declared: Callable[[np.ndarray], Noise]
    """From the covariance, in the units of y."""
    tails: float | None = None

    def draw(self, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        n = len(covariance)
        scores = rng.standard_normal(n) if self.tails is None else rng.standard_t(self.tails, n)
        return np.linalg.cholesky(covariance) @ scores


def _even(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    return np.eye(len(t))


def _serial(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    gap = np.ptp(t) / (len(t) - 1)
    return _CORRELATION ** np.abs(np.subtract.outer(t, t) / gap)


def _proportional(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    return np.diag(_FLOOR**2 + reality**2 / np.mean(reality**2))


def _counts(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    return np.diag(_FLOOR**2 + np.abs(reality) / np.mean(np.abs(reality)))


def _batches(n: int) -> np.ndarray:
    return np.arange(n) % _BATCHES


def _offsets(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    return np.equal.outer(_batches(len(t)), _batches(len(t))) + _WITHIN**2 * np.eye(len(t))


def _proportional_and_serial(t: np.ndarray, reality: np.ndarray) -> np.ndarray:
    sd = np.sqrt(_proportional(t, reality))
    return sd @ _serial(t, reality) @ sd


ERRORS = {
    "even": Errors(_even, lambda _: Noise(proportional=False, serial=False)),
    "known": Errors(_serial, lambda covariance: Noise(covariance=covariance)),
    "serial": Errors(_serial, lambda _: Noise(serial=0)),
    "proportional": Errors(_proportional, lambda _: Noise(proportional=True)),
    "counts": Errors(_counts, lambda _: Noise(counts=True)),
    "both": Errors(_proportional_and_serial, lambda _: Noise(proportional=True, serial=0)),
    "batches": Errors(_offsets, lambda covariance: Noise(groups=_batches(len(covariance)))),
    "heavy": Errors(_even, lambda _: Noise(heavy_tails=True), _TAILS),
}
