"""An emulator's lengthscales and nugget, from its runs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .evidence import Evidence
from .fitting import START_SIZE, find_mode, refine_mode
from .shared.arrays import like

__all__ = ["JITTER", "fit_emulator"]

JITTER = 1e-13
"""The nugget of an emulator that interpolates."""

_FIT_SIZE = 1024  # runs on which an emulator's lengthscales are fitted
_NOISE_EVIDENCE = 3.0  # the log density that a nugget must gain before it is believed


def fit_emulator(runs: Tensor, outputs: Tensor, nugget: bool | float | None, nu: float) -> tuple[Tensor, float]:
    """An emulator's lengthscales, in the units of the runs, and the nugget."""
    if nugget is not None and not (isinstance(nugget, int | float) and 0 <= nugget < math.inf):
        raise ValueError(f"nugget must be None, True, False or a number that is not negative, not {nugget!r}.")
    spread = runs.amax(0) - runs.amin(0)
    varies = spread > 0
    if not varies.any():
        raise ValueError("Every run has the same x and theta, so there is nothing to emulate.")
    ones = torch.ones_like(outputs)
    x, y = ((runs - runs.amin(0)) / spread)[:, varies], (outputs - outputs.mean()) / outputs.std()
    evidence, free = Evidence(x, y, ones[:, None], ones, nu=nu, product=True), (JITTER, 1e2)
    repeated = len(runs.unique(dim=0)) < len(runs)
    if repeated and nugget is not None and not nugget:
        raise ValueError("Some runs have the same inputs but different outputs, so they need a nugget.")
    if nugget is True or (nugget is None and repeated):
        mode = find_mode(evidence, free, _FIT_SIZE)
    elif nugget is not None:
        mode = find_mode(evidence, (max(nugget, JITTER),) * 2, _FIT_SIZE)
    else:
        small = evidence.subset(START_SIZE)
        exact, noisy = find_mode(small, (JITTER, JITTER), START_SIZE), find_mode(small, free, START_SIZE)
        mode = noisy if noisy.value < exact.value - _NOISE_EVIDENCE else exact
        if small is not evidence:
            # Noise too faint for the subset can show in the whole, so the nugget stays free from here on.
            large = evidence.subset(_FIT_SIZE)
            starts = mode.point.repeat(4, 1)
            starts[1:, -1] = like([1e-10, 1e-7, 1e-4], starts).log()
            start = starts[large(starts, derivative=False)[0].argmin()[None]]
            mode = refine_mode(large, start, free, mode.hessian + torch.diag(torch.ones_like(start[0])))
    lengthscale = runs[0].abs().clamp(min=1.0)  # for an input that never varies
    lengthscale[varies] = spread[varies] * torch.exp(-mode.point[0, :-1])
    return lengthscale, float(mode.point[0, -1].exp())
