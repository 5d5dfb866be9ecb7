"""The arguments ``x``, ``y`` and ``scales``: checked, named, and turned into numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, holds_complex, marked_missing, say_not_finite
from torchppk_emulators.shared.codings import Coding, Labels, choose_codings, encode
from torchppk_emulators.shared.names import arrange, as_frame, column_names, labels

from .measurements import Measurements
from .parts import Parts

__all__ = ["MAX_POINTS", "default_scales", "read_measurements"]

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
    values = as_tensor(y, "y", device, gaps=True, real=False)
    if values.ndim > 2 or not values.numel():
        raise ValueError(f"With x=None, y must have shape (k,) or (repeats, k), not {tuple(values.shape)}.")
    values = torch.atleast_2d(values)
    no_settings = values.real[:, :0].clone()
    return _join(no_settings, values, [], labels(y), y, fewest=1)


def _with_controls(x: Any, y: Any, codings: list[Coding] | None, device: torch.device) -> Measurements:
    controls = column_names(x)
    x, doubts = _pair_rows(x, y)
    codings = codings or choose_codings(x)
    settings, lacking = _read_x(encode(x, codings), device)
    values = as_matrix(y, "y", device, gaps=True, real=False)
    if values.shape[1] == 1:  # a lone response has a gap only where the user marked one
        _refuse(values.isnan() & ~_marks(y, values), values, y, "y", _how_to_mark(values))
    if len(values) != len(settings):
        raise ValueError(f"x has {len(settings)} rows but y has {len(values)}. They need one row for each measurement.")
    values[lacking] = torch.nan
    data = _join(_fill_rows(settings, lacking), values, controls, column_names(y), y, _FEWEST_POINTS)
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


def _read_x(x: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    """The settings (n, d), and the rows (n,) in which the user marked one as missing. Any other NaN is an error."""
    values = as_matrix(x, "x", device, gaps=True)
    lacking = _marks(x, values).any(1)
    _refuse(values.isnan() & ~lacking[:, None], values, x, "x", "Correct or remove them.")
    return values, lacking


def _marks(table: Any, values: Tensor) -> Tensor:
    """Where the user marked the ``values`` of ``table`` as missing."""
    return torch.as_tensor(marked_missing(table), device=values.device).reshape(values.shape)


def _refuse(bad: Tensor, values: Tensor, table: Any, argument: str, advice: str) -> None:
    """Raise if any of the ``values`` (n, c) of ``table`` is ``bad``."""
    if bad.any():
        raise ValueError(f"{say_not_finite(values.squeeze(1), bad.squeeze(1), argument, column_names(table))} {advice}")


def _how_to_mark(y: Tensor) -> str:
    """Advice on NaN in y. Removing the rows would be wrong for a simulator with a memory."""
    in_pandas = "" if y.is_complex() else ", or in pandas y.astype('Float64')"  # which has no complex counterpart
    return (
        f"If they were not measured, mark them so: give np.ma.masked_invalid(y){in_pandas}. "
        "Their rows then still reach the simulator, which needs them if it has a memory."
    )


def _find_parts(y: Any, values: Tensor, names: list[str] | None) -> Parts:
    """Each column of a table has a type of its own, but an array is complex or real throughout."""
    responses, table = names or _numbered("y", values.shape[1]), as_frame(y)
    if values.is_complex() and isinstance(table, pd.DataFrame):
        return Parts(responses, [holds_complex(column.to_numpy()) for _, column in table.items()])
    return Parts(responses, [values.is_complex()] * len(responses))


def _fill_rows(x: Tensor, lacking: Tensor) -> Tensor:
    """Each row that lacks a control takes a neighbour's settings, so that the other rows keep their positions."""
    if not lacking.any() or lacking.all():
        return x
    complete_so_far = (~lacking).cumsum(0)
    return x[~lacking][(complete_so_far - 1).clamp(min=0)]


def _join(
    x: Tensor, y: Tensor, controls: list[str] | None, names: list[str] | None, given: Any, fewest: int
) -> Measurements:
    """``y`` (n, k) was read from what the user has ``given``."""
    if len(y) > MAX_POINTS:
        raise ValueError(f"{len(y):,} measurements are more than the limit of {MAX_POINTS:,}. Use a subset.")
    parts = _find_parts(given, y, names)
    counts = (~y.isnan()).sum(0).tolist()
    for name, count in zip(parts.responses, counts, strict=True):
        if count < fewest:
            raise ValueError(f"Too few points: {name} has {count} measurement(s), and at least {fewest} are needed.")
    columns = parts.split(y).masked_fill(parts.for_columns(y.isnan()), torch.nan)  # a gap in one part is one in both
    scale = default_scales(columns, parts.pairs)
    data = Measurements(x, columns, scale, controls or _numbered("x", x.shape[1]), parts.columns, bool(controls))
    data.parts, data.responses_named = parts, names is not None
    return data


def _check_labels_vary(data: Measurements) -> None:
    if all(isinstance(coding, Labels) and len(coding.labels) == 1 for coding in data.codings):
        raise ValueError(
            f"In x, column {data.controls[0]!r} is not numeric, and its one label tells no rows apart. "
            "If there are no controls, give x=None."
        )


def _read_scales(scales: Any, data: Measurements) -> Tensor:
    names = data.parts.names_meant(labels(scales))
    arranged = arrange(scales, names, "scales", by_position=not data.responses_named)
    scale = data.parts.for_columns(as_tensor(arranged, "scales", data.y.device).reshape(-1))
    if len(scale) != len(data.names) or (scale <= 0).any():
        raise ValueError(f"scales must be {len(names)} positive number(s), one for each response.")
    return scale


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]


def default_scales(values: Tensor, pairs: Sequence[int]) -> Tensor:
    """Each response's standard deviation, or its size if it is constant.

    Each column in ``pairs`` is a real part and the next an imaginary part. Both get the scale of the complex response.
    """
    columns = [column[~column.isnan()] for column in values.T]
    spread = torch.stack([column.std(correction=min(len(column) - 1, 1)) for column in columns])
    size = values.nan_to_num(0.0).abs().amax(0)
    for real in pairs:
        both = slice(real, real + 2)
        spread[both], size[both] = spread[both].norm(), size[both].norm()
    fallback = torch.where(size > 0, size, 1.0)
    return torch.where(spread > _ROUNDING * size, spread, fallback)
