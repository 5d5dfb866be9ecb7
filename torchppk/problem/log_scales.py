"""Controls on a log scale: which have one by default, and settings in the coordinates that it gives them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.codings import Times

from .measurements import Measurements

__all__ = ["check_positive", "coordinates", "is_spread_over_decades", "wants_log_scale"]

_FEWEST_VALUES = 3  # any two values are evenly spread on every scale
_LEAST_RATIO = 99.9  # of the greatest value to the least: two decades, less rounding
# Of designs of 20 values, this admits 9 in 10 that are log-uniform, and 1 in 20 that are cubes of uniform values.
_MOST_UNEVEN = 0.125
_CLEARLY = 2.0  # how many times more uneven the values must be than their logarithms


def coordinates(x: Tensor, log: Sequence[int]) -> Tensor:
    """Take logarithms of those controls of ``x`` (..., d) whose positions are in ``log``."""
    if not log:
        return x
    return torch.stack([column.log() if i in log else column for i, column in enumerate(x.unbind(-1))], -1)


def check_positive(x: Tensor, log: Sequence[int], controls: Sequence[str], subject: str) -> None:
    """Raise unless the controls ``log`` are positive in ``x`` (n, d), which the message calls ``subject``."""
    for i in log:
        least = float(x[:, i].detach().min())
        if least <= 0:
            raise ValueError(
                f"{controls[i]} is on a log scale, so it must be positive, but in {subject} it is {least:g}. "
                "For a linear scale, give its domain as a plain (low, high)."
            )


def wants_log_scale(data: Measurements, control: int) -> bool:
    """Say whether the control's measured values are spread over decades, both pooled and for some one response.

    Pooling alone could mislead, since responses that were measured over different narrow ranges may span decades.
    """
    coding, values = data.codings[control], data.settings[:, control]
    is_date = isinstance(coding, Times) and coding.origin is not None  # its zero is arbitrary
    if is_date or not is_spread_over_decades(values):
        return False
    return any(is_spread_over_decades(values[measured]) for measured in data.measured().T)


def is_spread_over_decades(values: Tensor) -> bool:
    """Whether ``values`` are positive, span two decades, and are spread about evenly in their logarithms."""
    distinct = np.unique(values.cpu().numpy())
    if len(distinct) < _FEWEST_VALUES or not 0 < _LEAST_RATIO * distinct[0] <= distinct[-1]:
        return False
    return _unevenness(np.log(distinct)) < min(_MOST_UNEVEN, _unevenness(distinct) / _CLEARLY)


def _unevenness(rising: np.ndarray) -> float:
    """The mean distance of the inner values from an even grid with the same ends, as a share of their range."""
    shares = (rising - rising[0]) / (rising[-1] - rising[0])
    return float(np.abs(shares - np.linspace(0, 1, len(rising)))[1:-1].mean())
