"""The measurements: checked, scaled, and with replicates pooled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor
from torchppk_emulators.shared.names import column_names, reorder

from .space import plain

__all__ = ["MAX_POINTS", "Data", "Response", "distinct_rows"]

MAX_POINTS = 1_000_000


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in lexicographic order, and each row's place among them. Faster than torch.unique."""
    order = torch.arange(len(x), device=x.device)
    for column in reversed(x.unbind(1)):
        order = order[column[order].argsort(stable=True)]
    ordered = x[order]
    new = torch.cat([order.new_ones(1, dtype=torch.bool), (ordered[1:] != ordered[:-1]).any(1)])
    return ordered[new], torch.empty_like(order).scatter_(0, order, new.cumsum(0) - 1)


class Response(nn.Module):
    """One measured quantity, in units of its scale, with one mean for each setting where it was measured."""

    rows: Tensor
    """(m,) its settings."""
    mean: Tensor
    weights: Tensor
    """(m,) the precision of each mean, relative to a typical measurement. They sum to ``count``."""

    def __init__(self, setting: Tensor, y: Tensor, sd: Tensor | None) -> None:
        super().__init__()
        self.count = len(y)
        self.noise = None if sd is None else float(1 / sd.pow(-2).mean())
        """The variance of a typical measurement, if it is known."""
        weight = torch.ones_like(y) if sd is None else sd.pow(-2) / sd.pow(-2).mean()
        rows, group = setting.unique(return_inverse=True)
        weights = y.new_zeros(len(rows)).index_add_(0, group, weight)
        mean = y.new_zeros(len(rows)).index_add_(0, group, weight * y) / weights
        self.scatter = float((weight * (y - mean[group]).square()).sum())
        # A row copied exactly is no evidence that there is no noise.
        self.repeats = len(y) - len(rows) if self.scatter > 1e-20 * len(y) else 0
        self.register_buffer("rows", rows)
        self.register_buffer("mean", mean)
        self.register_buffer("weights", weights)


class Data(nn.Module):
    """``x`` (n, d) and ``y`` (n, k) as given, and their pooled form. With several responses NaN is a gap."""

    x: Tensor
    y: Tensor
    sd: Tensor | None
    settings: Tensor
    scale: Tensor

    def __init__(self, x: Any, y: Any, noise: Any, scales: Any, device: torch.device) -> None:
        super().__init__()
        controls, responses = column_names(x), column_names(y)
        self.named = controls is not None
        x, values = as_matrix(x, "x", device), as_matrix(y, "y", device, gaps=True)
        (n, d), k = x.shape, values.shape[1]
        if len(values) != n:
            raise ValueError(f"x has {n} rows but y has {len(values)}. They need one row for each measurement.")
        if n > MAX_POINTS:
            raise ValueError(f"{n:,} measurements are more than the limit of {MAX_POINTS:,}. Use a subset.")
        if k == 1:
            as_tensor(values[:, 0], "y", device)
        self.controls = controls or (["x"] if d == 1 else [f"x{i + 1}" for i in range(d)])
        self.names = responses or (["y"] if k == 1 else [f"y{i + 1}" for i in range(k)])
        seen = ~values.isnan()
        for name, count in zip(self.names, seen.sum(0).tolist(), strict=True):
            if count < 3:
                raise ValueError(f"Too few points: {name} has {count} measurement(s), and at least 3 are needed.")
        sd = None if noise is None else _read_noise(noise, seen)
        scale = _spread(values, seen) if scales is None else as_tensor(scales, "scales", device).reshape(-1)
        if scale.shape != (k,) or (scale <= 0).any():
            raise ValueError(f"scales must be {k} positive number(s), one for each response.")
        settings, setting = distinct_rows(x)
        for name, tensor in {"x": x, "y": values, "sd": sd, "settings": settings, "scale": scale}.items():
            self.register_buffer(name, tensor)
        self._responses = nn.ModuleList(
            Response(setting[rows], values[rows, j] / scale[j], None if sd is None else sd[rows, j] / scale[j])
            for j, rows in enumerate(seen.T)
        )

    @property
    def responses(self) -> list[Response]:
        return [module for module in self._responses if isinstance(module, Response)]

    def subset(self, size: int) -> Data:
        """About ``size`` measurements of each response, always the same ones."""
        order = torch.as_tensor(np.random.default_rng(0).permutation(len(self.x)), device=self.x.device)
        rows = torch.cat([order[~column[order].isnan()][:size] for column in self.y.T]).unique()
        sd = None if self.sd is None else self.sd[rows]
        return Data(self.x[rows], self.y[rows], sd, self.scale, self.x.device)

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

    @property
    def count(self) -> int:
        """The number of measurements."""
        return sum(response.count for response in self.responses)


def _spread(values: Tensor, seen: Tensor) -> Tensor:
    spread = torch.stack([column[rows].std() for column, rows in zip(values.T, seen.T, strict=True)])
    size = values.nan_to_num(0.0).abs().amax(0)
    return torch.where(spread > 1e-15 * size, spread, torch.where(size > 0, size, 1.0))


def _read_noise(noise: Any, seen: Tensor) -> Tensor:
    sd, (n, k) = as_tensor(noise, "noise", seen.device, gaps=True), seen.shape
    if sd.shape == (n,) and (k == 1 or n != k):
        sd = sd[:, None]
    if sd.shape not in ((), (k,), (n, 1), (n, k)):
        raise ValueError(
            f"noise must be one standard deviation, or one for each response or measurement ({n}), "
            f"but it has shape {tuple(sd.shape)}."
        )
    sd = sd.expand(n, k).clone()
    bad = (seen & ~(sd > 0)).nonzero()
    if len(bad):
        raise ValueError(f"noise must be positive, but at row {int(bad[0, 0])} (counting from 0) it is not.")
    return sd
