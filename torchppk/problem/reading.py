"""The arguments ``x``, ``y`` and ``scales``: checked, named, and turned into numbers."""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, marked_missing
from torchppk_emulators.shared.codings import Coding, Labels, choose_codings, encode
from torchppk_emulators.shared.names import arrange, column_names, labels

from .measurements import Measurements

__all__ = ["MAX_POINTS", "read_measurements"]

MAX_POINTS = 1_000_000
_FEWEST_POINTS = 3  # of one response: fewer leave nothing with which to judge its noise
_ROUNDING = 1e-15  # a spread below this share of the values is rounding, and no scale


def read_measurements(
    x: Any, y: Any, scales: Any, device: torch.device, codings: list[Coding] | None = None
) -> Measurements:
    """``codings`` are an emulator's, which x must then share."""
    data = _without_controls(y, device) if x is None else _with_controls(x, y, codings, device)
    if scales is not None:
        data.scale, data.scale_given = _read_scales(scales, data), True
    return data


def _without_controls(y: Any, device: torch.device) -> Measurements:
    """A vector holds one value of each response."""
    values = as_tensor(y, "y", device, gaps=True)
    if values.ndim > 2 or not values.numel():
        raise ValueError(f"With x=None, y must have shape (k,) or (repeats, k), not {tuple(values.shape)}.")
    values = torch.atleast_2d(values)
    return _join(values[:, :0].clone(), values, [], labels(y), fewest=1)


def _with_controls(x: Any, y: Any, codings: list[Coding] | None, device: torch.device) -> Measurements:
    controls = column_names(x)
    x, doubts = _pair_rows(x, y)
    codings = codings or choose_codings(x)
    settings, lacking = _read_with_marks(encode(x, codings), "x", device)
    values = as_matrix(y, "y", device, gaps=True)
    if values.shape[1] == 1:  # a lone response has a gap only where the user marked one
        _read_with_marks(y, "y", device)
    if len(values) != len(settings):
        raise ValueError(f"x has {len(settings)} rows but y has {len(values)}. They need one row for each measurement.")
    values[lacking] = torch.nan
    data = _join(_fill_rows(settings, lacking), values, controls, column_names(y), _FEWEST_POINTS)
    data.incomplete, data.doubts = int(lacking.sum()), doubts
    if codings is not None and len(codings) == len(data.controls):
        data.codings = list(codings)
    _check_labels_vary(data)
    return data


def _pair_rows(x: Any, y: Any) -> tuple[Any, list[str]]:
    """``x`` in the order of y if their rows have names, and a doubt if an index of numbers disagrees."""
    if not (isinstance(x, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series)):
        return x, []
    if x.index.equals(y.index) or len(x) != len(y) or not (x.index.is_unique and y.index.is_unique):
        return x, []
    if not x.index.isin(y.index).all():
        return x, []
    if not pd.api.types.is_numeric_dtype(x.index):
        return x.loc[y.index], []
    return x, [
        "x and y have the same index in different orders, and their rows were paired by position. If the index "
        "should pair them, give y.loc[x.index]. If not, give y.to_numpy()."
    ]


def _read_with_marks(table: Any, argument: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """The values (n, c), and the rows (n,) in which the user marked one as missing. Any other NaN is an error."""
    values = as_matrix(table, argument, device, gaps=True)
    marked = torch.as_tensor(marked_missing(table), device=device).reshape(values.shape).any(1)
    unmarked = values.masked_fill(marked[:, None], 0.0)
    if unmarked.isnan().any():  # let as_tensor say where
        frame = pd.DataFrame(unmarked.tolist(), columns=column_names(table))
        as_tensor(frame.squeeze(axis=1), argument, device)
    return values, marked


def _fill_rows(x: Tensor, lacking: Tensor) -> Tensor:
    """Each row that lacks a control takes a neighbour's settings, so that the other rows keep their positions."""
    if not lacking.any() or lacking.all():
        return x
    complete_so_far = (~lacking).cumsum(0)
    return x[~lacking][(complete_so_far - 1).clamp(min=0)]


def _join(x: Tensor, y: Tensor, controls: list[str] | None, names: list[str] | None, fewest: int) -> Measurements:
    if len(y) > MAX_POINTS:
        raise ValueError(f"{len(y):,} measurements are more than the limit of {MAX_POINTS:,}. Use a subset.")
    responses = names or _numbered("y", y.shape[1])
    counts = (~y.isnan()).sum(0).tolist()
    for name, count in zip(responses, counts, strict=True):
        if count < fewest:
            raise ValueError(f"Too few points: {name} has {count} measurement(s), and at least {fewest} are needed.")
    data = Measurements(x, y, _spread(y), controls or _numbered("x", x.shape[1]), responses, named=bool(controls))
    data.responses_named = names is not None
    return data


def _check_labels_vary(data: Measurements) -> None:
    if all(isinstance(coding, Labels) and len(coding.labels) == 1 for coding in data.codings):
        raise ValueError(
            f"In x, column {data.controls[0]!r} is not numeric, and its one label tells no rows apart. "
            "If there are no controls, give x=None."
        )


def _read_scales(scales: Any, data: Measurements) -> Tensor:
    arranged = arrange(scales, data.names, "scales", by_position=not data.responses_named)
    scale = as_tensor(arranged, "scales", data.y.device).reshape(-1)
    if len(scale) != len(data.names) or (scale <= 0).any():
        raise ValueError(f"scales must be {len(data.names)} positive number(s), one for each response.")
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
