"""The measurements as the user gave them: checked, named, and with a scale for each response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, marked_missing
from torchppk_emulators.shared.names import arrange, column_names, labels, reorder

from .rows import distinct_rows
from .values import plain

__all__ = ["MAX_POINTS", "Measurements", "read_measurements"]

MAX_POINTS = 1_000_000
_FEWEST_POINTS = 3  # of one response: fewer leave nothing with which to judge its noise
_ROUNDING = 1e-15  # a spread below this share of the values is rounding, and no scale


class Measurements(nn.Module):
    """``x`` (n, d) and ``y`` (n, k). NaN in y is a gap. With no controls, d is 0 and each row is a repeat."""

    x: Tensor
    y: Tensor
    scale: Tensor
    """(k,) the misfit that counts as one unit."""
    settings: Tensor
    """(m, d) the distinct rows of x at which something was measured, in rising order."""
    setting: Tensor
    """(n,) each row's place among the settings. It means nothing for a row that is all gaps."""
    scale_given = False
    """Whether ``scale`` is the user's own."""

    def __init__(self, x: Tensor, y: Tensor, scale: Tensor, controls: list[str], names: list[str], named: bool) -> None:
        """``named`` says whether the names of the controls are the user's."""
        super().__init__()
        self.controls, self.names, self.named = controls, names, named
        measured = ~y.isnan().all(1)
        settings, place = distinct_rows(x[measured])
        setting = place.new_zeros(len(x))
        setting[measured] = place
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
        if not d:
            if x is not None:
                raise ValueError("This problem has no controls, so x must be None.")
            return self.settings.clone()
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
    if x is None:
        values, names = _read_repeats(y, device)
        settings = values[:, :0].clone()
    else:
        settings = as_matrix(x, "x", device)
        values, names = _read_columns(y, device)
    (n, d), k = settings.shape, values.shape[1]
    if len(values) != n:
        raise ValueError(f"x has {n} rows but y has {len(values)}. They need one row for each measurement.")
    if n > MAX_POINTS:
        raise ValueError(f"{n:,} measurements are more than the limit of {MAX_POINTS:,}. Use a subset.")
    responses = names or _numbered("y", k)
    _check_counts(values, responses, _FEWEST_POINTS if d else 1)
    scale = _spread(values) if scales is None else _read_scales(scales, responses, names is not None, device)
    controls = column_names(x)
    data = Measurements(settings, values, scale, controls or _numbered("x", d), responses, named=controls is not None)
    data.scale_given = scales is not None
    return data


def _read_columns(y: Any, device: torch.device) -> tuple[Tensor, list[str] | None]:
    """y (n, k) and its names."""
    values = as_matrix(y, "y", device, gaps=True)
    if values.shape[1] == 1:  # a lone response has a gap only where the user marked one
        marked = torch.as_tensor(marked_missing(y).flatten(), device=device)
        as_tensor(values[:, 0].masked_fill(marked, 0.0), "y", device)
    return values, column_names(y)


def _read_repeats(y: Any, device: torch.device) -> tuple[Tensor, list[str] | None]:
    """y (repeats, k) and its names, when there are no controls. A vector holds one value of each response."""
    values = as_tensor(y, "y", device, gaps=True)
    if values.ndim > 2 or not values.numel():
        raise ValueError(f"With x=None, y must have shape (k,) or (repeats, k), not {tuple(values.shape)}.")
    return torch.atleast_2d(values), labels(y)


def _check_counts(values: Tensor, responses: list[str], fewest: int) -> None:
    counts = (~values.isnan()).sum(0).tolist()
    for name, count in zip(responses, counts, strict=True):
        if count < fewest:
            raise ValueError(f"Too few points: {name} has {count} measurement(s), and at least {fewest} are needed.")


def _read_scales(scales: Any, responses: list[str], named: bool, device: torch.device) -> Tensor:
    arranged = arrange(scales, responses, "scales", by_position=not named)
    scale = as_tensor(arranged, "scales", device).reshape(-1)
    if len(scale) != len(responses) or (scale <= 0).any():
        raise ValueError(f"scales must be {len(responses)} positive number(s), one for each response.")
    return scale


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]


def _spread(values: Tensor) -> Tensor:
    """Each response's standard deviation, or its size if it is constant."""
    columns = [column[~column.isnan()] for column in values.T]
    spread = torch.stack([column.std(correction=min(len(column) - 1, 1)) for column in columns])
    size = values.nan_to_num(0.0).abs().amax(0)
    fallback = torch.where(size > 0, size, 1.0)
    return torch.where(spread > _ROUNDING * size, spread, fallback)
