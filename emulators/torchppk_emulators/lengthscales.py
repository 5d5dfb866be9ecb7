"""A process's lengthscales and nugget, from the runs."""

from __future__ import annotations

import math
from numbers import Real

import torch
from torch import Tensor

from .correlation import NU
from .evidence import Evidence
from .fitting import START_SIZE, find_mode, refine_mode
from .kriging import JITTER
from .shared.arrays import like
from .shared.bfgs import Minima

__all__ = ["HyperparameterSearch"]

_FIT_SIZE = 1024  # runs on which the lengthscales are fitted
_FIT_COLUMNS = 128  # outputs on which a shared correlation is fitted: neighbours on a grid say much the same
_STILL = 1e-9  # an output that varies this much less than the most varied one holds only rounding
_NOISE_EVIDENCE = 3.0  # the log density that a nugget must gain before it is believed
_FAINT_NUGGETS = (1e-10, 1e-7, 1e-4)
_EXACT = (JITTER, JITTER)
_FREE = (JITTER, 1e2)


class HyperparameterSearch:
    """For processes over ``inputs`` (m, p). ``nugget`` is as in ``GPEmulator.fit``."""

    def __init__(self, inputs: Tensor, nugget: bool | float | None) -> None:
        if nugget is not None and not (isinstance(nugget, Real) and 0 <= nugget < math.inf):
            raise ValueError(f"nugget must be None, True, False or a number that is not negative, not {nugget!r}.")
        low, high = inputs.aminmax(dim=0)
        self._spread = high - low
        self._varies = self._spread > 0
        if not self._varies.any():
            raise ValueError("Every run has the same x and theta, so there is nothing to emulate.")
        self._unit_inputs = ((inputs - low) / self._spread)[:, self._varies]
        self._idle_lengthscale = inputs[0].abs().clamp(min=1.0)  # for an input that never varies
        self._limits = _nugget_limits(nugget, repeated=len(inputs.unique(dim=0)) < len(inputs))

    def _evidence(self, targets: Tensor) -> Evidence:
        sd = targets.std(0)
        varied = (sd > _STILL * sd.max()).nonzero()[:, 0]
        chosen = varied[:: math.ceil(len(varied) / _FIT_COLUMNS)]
        standardised = (targets[:, chosen] - targets[:, chosen].mean(0)) / sd[chosen]
        ones = torch.ones_like(targets[:, 0])
        return Evidence(self._unit_inputs, standardised.squeeze(1), ones[:, None], ones, nu=NU, product=True)

    def find(self, targets: Tensor) -> list[Minima]:
        """The mode for the columns of ``targets`` (m, c), which share a correlation.

        Where that has a nugget which nobody asked for, the mode without one may follow it.
        """
        evidence = self._evidence(targets)
        if self._limits is not None:
            return [find_mode(evidence, self._limits, _FIT_SIZE)]
        small = evidence.subset(START_SIZE)
        exact, noisy = find_mode(small, _EXACT, START_SIZE), find_mode(small, _FREE, START_SIZE)
        modes = [noisy, exact] if _shows_noise(noisy, exact) else [exact]
        return modes if small is evidence else [_with_more_runs(evidence.subset(_FIT_SIZE), modes[0])]

    def adapt(self, mode: Minima, targets: Tensor, size: int) -> Minima:
        """The mode for ``targets`` on at most ``size`` runs, searched from ``mode``, that of related targets."""
        if (targets.amax(0) == targets.amin(0)).all():
            return mode
        evidence = self._evidence(targets).subset(size)
        if self._limits is not None:
            return refine_mode(evidence, mode.point, self._limits)
        noisy = refine_mode(evidence, _best_nugget(evidence, mode.point), _FREE)
        as_good_as_exact = noisy.point[0, -1] <= math.log(_FAINT_NUGGETS[0])
        if as_good_as_exact or len(targets) > START_SIZE:  # so many runs tell noise from roughness by themselves
            return noisy
        exact = refine_mode(evidence, mode.point, _EXACT)
        return noisy if _shows_noise(noisy, exact) else exact

    def hyperparameters(self, modes: list[Minima]) -> tuple[Tensor, Tensor]:
        """The lengthscales (modes, p), in the units of the inputs, and the nuggets (modes,)."""
        points = torch.cat([mode.point for mode in modes])
        lengthscales = self._idle_lengthscale.repeat(len(points), 1)
        fitted = self._spread[self._varies] * torch.exp(-points[:, :-1])
        return lengthscales.masked_scatter(self._varies, fitted), points[:, -1].exp()


def _nugget_limits(nugget: bool | float | None, repeated: bool) -> tuple[float, float] | None:
    """None if the runs are to decide whether there is a nugget. ``repeated`` is whether some inputs recur."""
    if nugget is None:
        return _FREE if repeated else None
    if nugget is True:
        return _FREE
    if repeated and not nugget:
        raise ValueError("Some runs have the same inputs but different outputs, so they need a nugget.")
    return max(nugget, JITTER), max(nugget, JITTER)


def _shows_noise(noisy: Minima, exact: Minima) -> bool:
    return bool(noisy.value < exact.value - _NOISE_EVIDENCE)


def _best_nugget(evidence: Evidence, point: Tensor) -> Tensor:
    """``point`` (1, p + 1), or the same with a faint nugget if that is better. A tiny one has no slope to follow."""
    starts = point.repeat(1 + len(_FAINT_NUGGETS), 1)
    starts[1:, -1] = like(_FAINT_NUGGETS, starts).log()
    return starts[evidence(starts, derivative=False)[0].argmin()[None]]


def _with_more_runs(evidence: Evidence, mode: Minima) -> Minima:
    """Noise too faint for a subset can show in the whole, so the nugget is free here."""
    identity = torch.diag(torch.ones_like(mode.point[0]))
    return refine_mode(evidence, _best_nugget(evidence, mode.point), _FREE, mode.hessian + identity)
