"""What the user knows of the noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

__all__ = ["Noise"]


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors of the measurements, for the argument ``noise``. The forms combine.

    What is not given is estimated. A form that you declare weighs the measurements, as long as the data agree with it.
    One that the evidence finds sets only the width of the interval. Neither changes the definition of θ*.

    Args:
        sd: Known standard deviations in the units of y: one, one for each response, or one for each measurement.
            With ``proportional`` it is the floor, and with ``groups`` the scatter within a group.
        covariance: A known covariance in the squared units of y, to which any other form adds. For one response
            it is (n, n). For k responses it is (k, k) or (n, k, k) within each row, or (nk, nk) in the order of
            ``y.ravel()``.
        proportional: True if the variance grows with reality ζ, as a² + b²ζ². False rules out any growth that is
            not declared. By default the evidence decides.
        serial: The control, by name or position, along which errors are correlated as exp(-distance / length).
            False rules that out. By default the evidence decides.
        groups: A label for each row, such as its specimen or batch. Rows with the same label share an offset.
        heavy_tails: Whether to give less weight to measurements that lie far from what the others predict.
        counts: Whether the variance grows with the mean, as a² + b|ζ|, which is so for counts of events.

    Example:
        >>> calibrate(simulator, x, y, bounds, noise=Noise(serial="time", groups=table["specimen"]))
    """

    sd: Any = None
    covariance: Any = None
    proportional: bool | None = None
    serial: str | int | bool | None = None
    groups: Any = None
    heavy_tails: bool = False
    counts: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.proportional, bool | np.bool_ | None):
            raise TypeError(
                f"proportional must be True or False, not {self.proportional!r}. The share is estimated; if you know "
                "it, give each measurement's standard deviation as sd."
            )
        for name in ("heavy_tails", "counts"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.counts and self.proportional:
            raise ValueError("Give counts or proportional, not both: the variance grows with the mean or its square.")
        if not isinstance(self.serial, str | int | np.integer | None):
            raise TypeError(f"serial must be the name or position of a control, not {self.serial!r}.")
