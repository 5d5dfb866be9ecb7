"""The argument ``noise``."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchppk_emulators.shared.arrays import as_tensor

from ..measurements import Measurements

__all__ = ["read_noise"]


def read_noise(noise: Any, data: Measurements) -> Tensor | None:
    """The standard deviation (n, k) of each measurement, if it is known."""
    if noise is None:
        return None
    n, k = data.y.shape
    sd = as_tensor(noise, "noise", data.y.device, gaps=True)
    if sd.shape == (n,) and (k == 1 or n != k):
        sd = sd[:, None]
    if sd.shape not in ((), (k,), (n, 1), (n, k)):
        raise ValueError(
            f"noise must be one standard deviation, or one for each response or measurement ({n}), "
            f"but it has shape {tuple(sd.shape)}."
        )
    sd = sd.expand(n, k).clone()
    bad = (~data.y.isnan() & ~(sd > 0)).nonzero()
    if len(bad):
        raise ValueError(f"noise must be positive, but at row {int(bad[0, 0])} (counting from 0) it is not.")
    return sd
