"""The measurements as the user gave them: checked, named, and with a scale for each response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor
from torchppk_emulators.shared.names import column_names, reorder

from .rows import distinct_rows
from .values import plain

__all__ = ["MAX_POINTS", "Measurements", "read_measurements"]

MAX_POINTS = 1_000_000
_FEWEST_POINTS = 3  # of one response: fewer leave nothing with which to judge its noise
_ROUNDING = 1e-15  # a spread below this share of the values is rounding, and no scale


class Measurements(nn.Module):
    """``x`` (n, d) and ``y`` (n, k). With several responses NaN is a gap."""

    x: Tensor
    y: Tensor
    scale: Tensor
    """(k,) the misfit that counts as one unit."""
    settings: Tensor
    """(m, d) the distinct rows of x, in rising order."""
    setting: Tensor
    """(n,) each row's place among the settings."""

    def __init__(self, x: Tensor, y: Tensor, scale: Tensor, controls: list[str], names: list[str], named: bool) -> None:
        """``named`` says whether the names of the controls are the user's."""
        super().__init__()
        self.controls, self.names, self.named = controls, names, named
        settings, setting = distinct_rows(x)
        self.register_buffer("x", x)
        self.register_buffer("y", y)
        self.register_buffer("scale", scale)
        self.register_buffer("settings", settings)
        self.register_buffer("setting", setting)

    def sample_rows(self, size: int) -> Tensor:
        """The rows of about ``size`` measurements of each response, always the same ones."""
        shuffled = np.random.default_rng(0).permutation(len(self.x))
        order = torch.as_tensor(shuffled, device=self.x.device)
        chosen = [order[~column[order].isnan()][:size] for column in self.y.T]
        return torch.cat(chosen).unique()

    def subset(self, rows: Tensor) -> Measurements:
        return Measurements(self.x[rows], self.y[rows], self.scale, self.controls, self.names, self.named)

    def read_settings(self, x: Any) -> Tensor:
        """New settings as (n, d), in the order of the controls. One setting may come as a plain row."""
        d = len(self.controls)
        if isinstance(x, Mapping):
            x = pd.DataFrame({name: np.atleast_1d(plain(values)) for name, values in x.items()})
        if self.named or set(self.controls) <= set(column_names(x) or ()):
            x = reorder(x, self.controls, "x")
        settings = as_tensor(x, "x", self.x.device)
        if settings.ndim < 2 and (d == 1 or settings.shape == (d,)):
            settings = settings.reshape(-1, d)
        if settings.ndim != 2 or settings.shape[1] != d or not len(settings):
            raise ValueError(
                f"x must have shape (n, {d}), for {', '.join(self.controls)}, not {tuple(settings.shape)}."
            )
        return settings

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the measurements were read."""
        return {}


def read_measurements(x: Any, y: Any, scales: Any, device: torch.device) -> Measurements:
    settings = as_matrix(x, "x", device)
    values = as_matrix(y, "y", device, gaps=True)
    (n, d), k = settings.shape, values.shape[1]
    if len(values) != n:
        raise ValueError(f"x has {n} rows but y has {len(values)}. They need one row for each measurement.")
    if n > MAX_POINTS:
        raise ValueError(f"{n:,} measurements are more than the limit of {MAX_POINTS:,}. Use a subset.")
    if k == 1:
        as_tensor(values[:, 0], "y", device)  # one response may have no gaps
    controls = column_names(x)
    names = column_names(y) or _numbered("y", k)
    for name, count in zip(names, (~values.isnan()).sum(0).tolist(), strict=True):
        if count < _FEWEST_POINTS:
            raise ValueError(
                f"Too few points: {name} has {count} measurement(s), and at least {_FEWEST_POINTS} are needed."
            )
    scale = _spread(values) if scales is None else as_tensor(scales, "scales", device).reshape(-1)
    if scale.shape != (k,) or (scale <= 0).any():
        raise ValueError(f"scales must be {k} positive number(s), one for each response.")
    return Measurements(settings, values, scale, controls or _numbered("x", d), names, named=controls is not None)


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]


def _spread(values: Tensor) -> Tensor:
    """Each response's standard deviation, or its size if it is constant."""
    spread = torch.stack([column[~column.isnan()].std() for column in values.T])
    size = values.nan_to_num(0.0).abs().amax(0)
    fallback = torch.where(size > 0, size, 1.0)
    return torch.where(spread > _ROUNDING * size, spread, fallback)
