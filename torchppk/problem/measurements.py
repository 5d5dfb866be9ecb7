"""The measurements: how x, y and the scales are read, and how further settings are read in the same terms.

Inside the library everything is a real number: labels and dates are coded, and a complex response has two columns.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.arrays import as_matrix, as_tensor, check_finite, holds_complex, marked_missing
from torchppk_emulators.shared.codings import Coding, Labels, choose_codings, encode, restore_coding
from torchppk_emulators.shared.names import arrange, as_frame, column_names, fold, labels, match_names, reorder

from .placement import convert
from .rows import RowError, distinct_rows

__all__ = ["Measurements", "Parts", "default_scales", "read_measurements"]


_PARTS = Schema("responses", "is_complex")
_READING = Schema("responses_named", "scale_given", "incomplete", "numbered")


class Parts(NamedTuple):
    """The k ``responses`` as the user has them, and their K columns: one if real, and two side by side if complex."""

    responses: Sequence[str]
    is_complex: Sequence[bool]

    @classmethod
    def real(cls, responses: Sequence[str]) -> Parts:
        return cls(responses, [False] * len(responses))

    @property
    def columns(self) -> list[str]:
        """The names of the columns, such as "Re z" and "Im z" for a complex z."""
        names = []
        for name, is_complex in zip(self.responses, self.is_complex, strict=True):
            names += [f"Re {name}", f"Im {name}"] if is_complex else [name]
        return names

    @property
    def owners(self) -> list[int]:
        """For each column, the position of its response."""
        return [j for j, is_complex in enumerate(self.is_complex) for _ in range(1 + is_complex)]

    @property
    def pairs(self) -> list[int]:
        """The column of each complex response's real part. The next holds its imaginary part."""
        owners = self.owners
        return [column for column in range(len(owners) - 1) if owners[column] == owners[column + 1]]

    def names_meant(self, given: Sequence[str] | None) -> list[str]:
        """Return the names to match ``given`` to: the columns if any names a part, and otherwise the responses."""
        parts = set(map(fold, self.columns)) - set(map(fold, self.responses))
        return self.columns if parts & set(map(fold, given or ())) else list(self.responses)

    def for_columns(self, values: Tensor) -> Tensor:
        """Repeat each complex response's entry of ``values`` (..., k) for both parts. Other shapes are left alone."""
        return values[..., self.owners] if values.shape[-1:] == (len(self.responses),) else values

    def split(self, values: Tensor) -> Tensor:
        """Split responses (..., k) into real columns (..., K). A real response with an imaginary part is NaN."""
        if not (any(self.is_complex) or values.is_complex()):
            return values
        imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
        columns = []
        for re, im, is_complex in zip(values.real.unbind(-1), imaginary.unbind(-1), self.is_complex, strict=True):
            columns += [re, im] if is_complex else [torch.where(im == 0, re, torch.nan)]
        return torch.stack(columns, -1)

    def join(self, values: Tensor) -> Tensor:
        """Join columns (..., K) into responses (..., k), which are complex if any response is."""
        if not any(self.is_complex):
            return values
        columns, responses = iter(values.unbind(-1)), []
        for is_complex in self.is_complex:
            re = next(columns)
            responses.append(torch.complex(re, next(columns) if is_complex else torch.zeros_like(re)))
        return torch.stack(responses, -1)


class Measurements(nn.Module):
    """``x`` (n, d) and ``y`` (n, k). NaN in y is a gap. With no controls, d is 0 and each row is a repeat.

    Attributes:
        named, responses_named: Whether the names of the controls, and of the responses, are the user's.
        parts: How the columns of y, which ``names`` names, make up the user's responses, which may be complex.
        codings: How each control's labels or dates became numbers.
        scale_given: Whether ``scale`` is the user's own.
        incomplete: How many rows lacked a control. They hold a neighbour's x, and their y is all gaps.
        numbered: Whether the last control is each row's position, which the user did not give.
        doubts: Sentences about what may have been misread.
    """

    x: Tensor
    y: Tensor
    scale: Tensor
    """(k,) the misfit that counts as one unit."""
    settings: Tensor
    """(m, d) the distinct rows of x at which something was measured, in rising order."""
    setting: Tensor
    """(n,) each row's place among the settings. It means nothing for a row that is all gaps."""

    def __init__(self, x: Tensor, y: Tensor, scale: Tensor, controls: list[str], names: list[str], named: bool) -> None:
        super().__init__()
        self.controls, self.names, self.named = controls, names, named
        self.codings = [Coding() for _ in controls]
        self.parts = Parts.real(names)
        self.responses_named = self.scale_given = self.numbered = False
        self.incomplete = 0
        self.doubts: list[str] = []
        self.register_buffer("scale", scale)
        self._set_rows(x, y)

    def _set_rows(self, x: Tensor, y: Tensor) -> None:
        measured = ~y.isnan().all(1)
        settings, place = distinct_rows(x[measured])
        setting = place.new_zeros(len(x))
        setting[measured] = place
        self.register_buffer("x", x)
        self.register_buffer("y", y)
        self.register_buffer("settings", settings)
        self.register_buffer("setting", setting)

    def _with_rows(self, x: Tensor, y: Tensor) -> Measurements:
        """Return a copy that holds other rows, with the same names, codings and scales."""
        other = copy.deepcopy(self, {id(buffer): buffer for buffer in self.buffers()})
        other._set_rows(x, y)
        return other

    def sample_rows(self, size: int) -> Tensor:
        """Choose the rows of about ``size`` measurements of each response. The choice is always the same."""
        shuffled = np.random.default_rng(0).permutation(len(self.x))
        order = torch.as_tensor(shuffled, device=self.x.device)
        chosen = [order[~column[order].isnan()][:size] for column in self.y.T]
        return torch.cat(chosen).unique()

    def subset(self, rows: Tensor) -> Measurements:
        return self._with_rows(self.x[rows], self.y[rows])

    def with_levels(self, controls: list[int]) -> Measurements:
        """Return a copy in which these ``controls`` are discrete."""
        other = self._with_rows(self.x, self.y)
        for i in controls:
            other.codings[i] = replace(other.codings[i], discrete=True)
        return other

    def with_scale(self, scale: Tensor) -> Measurements:
        other = self._with_rows(self.x, self.y)
        other.scale = scale
        return other

    def with_row_numbers(self) -> Measurements:
        """Return a copy with each row's position as one more control, so that no two rows are replicates."""
        other = self._with_rows(_number_rows(self.x), self.y)
        name = "row"
        while name in self.controls:
            name += "_"
        other.controls.append(name)
        other.codings.append(Coding())
        other.numbered = True
        return other

    def measured(self) -> Tensor:
        """Return a mask (m, k) of the responses that were measured at each setting."""
        rows, responses = (~self.y.isnan()).nonzero().unbind(1)
        found = self.y.new_zeros(len(self.settings), len(self.names), dtype=torch.bool)
        found[self.setting[rows], responses] = True
        return found

    def read_settings(self, x: Any) -> Tensor:
        """Read new settings as (n, d), in the order of the controls. A tensor keeps its graph."""
        d = len(self.controls)
        if not d:
            if x is not None:
                raise ValueError("This problem has no controls, so x must be None.")
            return self.settings.clone()
        if not self.numbered or self.controls[-1] in (labels(x) or ()):
            return self._read_controls(x, d)
        series = self._read_controls(x, d - 1)
        shared = min(len(series), len(self.x))
        if not series[:shared].equal(self.x[:shared, :-1]):
            raise RowError(
                "The simulator's rows depend on each other, and equal rows give different values. So x must be the "
                "measured rows, in order from the first, followed by any new ones."
            )
        return _number_rows(series)

    def _read_controls(self, x: Any, d: int) -> Tensor:
        """Read values of the first ``d`` controls. One setting may come as a plain row."""
        controls = self.controls[:d]
        if isinstance(x, Mapping) and any(isinstance(column, Tensor) for column in x.values()):
            x = self._encode_beside_tensors(x)
        x = reorder(x, controls, "x", by_position=not self.named)
        x = encode(_as_rows(x, d), self.codings[:d])
        settings = as_tensor(x, "x", self.x.device)
        if isinstance(x, Tensor) and x.requires_grad:
            settings = convert(x, settings)
        if settings.ndim < 2 and (d == 1 or settings.shape == (d,)):
            settings = settings.reshape(-1, d)
        if settings.ndim != 2 or settings.shape[1] != d or not len(settings):
            raise ValueError(f"x must have shape (n, {d}), for {', '.join(controls)}, not {tuple(settings.shape)}.")
        return settings

    def _encode_beside_tensors(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Convert labels and dates to numbers, so that they can be stacked with the tensors."""
        encoded = dict(x)
        for name, column in x.items():
            places = match_names(self.controls, [name], "x")
            if places and not isinstance(column, Tensor):
                numbers = encode(_as_rows(column, 1), [self.codings[places[0]]])
                encoded[name] = as_tensor(numbers, "x", self.x.device).flatten()
        return encoded

    def read_value(self, control: int, value: Any, argument: str = "x") -> float:
        """Convert one label, date or number of a control to the number that stands for it."""
        number = self.codings[control].encode(pd.Series([value]), f"In {argument}, {self.controls[control]}")
        return float(number.iloc[0])

    def as_table(self, predicted: Tensor) -> Tensor:
        """Convert predictions that are shaped like the user's y to the real columns of :attr:`y`."""
        return self.parts.split(predicted.reshape(-1, len(self.parts.responses)))

    def decode(self, x: Tensor) -> pd.DataFrame:
        """Convert settings (n, d) back to the user's own labels and dates."""
        columns = zip(self.controls, self.codings, x.T.tolist(), strict=True)
        return pd.DataFrame({name: coding.decode(numbers) for name, coding, numbers in columns})

    def remarks(self) -> dict[str, str]:
        """Return rows for the summary, on how the measurements were read."""
        rows = {}
        for name, coding in zip(self.controls, self.codings, strict=True):
            meaning = coding.meaning()
            if meaning is not None:
                rows[f"{name} as a number"] = meaning
        empty = int(self.y.isnan().all(1).sum())
        if empty:
            rows["missing"] = f"{empty} of {len(self.y)} rows, for lack of y or of a control"
        return rows

    def record(self) -> Archive:
        return {
            "data": {"x": self.x, "y": self.y, "scales": self.scale},
            "controls": self.controls,
            "responses": self.names,
            "parts": _PARTS.record(self.parts),
            "named": self.named,
            "codings": [coding.record() for coding in self.codings],
            "reading": _READING.record(self),
        }

    @classmethod
    def restore(cls, saved: Archive) -> Measurements:
        """Invert :meth:`record`. Version 1 has no ``codings`` or ``reading``, and without ``parts`` y is real."""
        table = saved["data"]
        _check_count(len(table["y"]))
        data = cls(table["x"], table["y"], table["scales"], saved["controls"], saved["responses"], saved["named"])
        if "parts" in saved:
            data.parts = Parts(**_PARTS.arguments(saved["parts"]))
        if "codings" in saved:
            data.codings = [restore_coding(coding) for coding in saved["codings"]]
            for name, value in _READING.arguments(saved["reading"]).items():
                setattr(data, name, value)
        return data


def _number_rows(x: Tensor) -> Tensor:
    position = torch.arange(len(x), dtype=x.dtype, device=x.device)
    return torch.cat([x, position[:, None]], 1)


def _as_rows(x: Any, d: int) -> Any:
    """Make a table of a single value or row, so that labels and dates are read a column at a time."""
    if _is_scalar(x):
        return [x]
    is_row = isinstance(x, pd.Series | list | tuple) and all(_is_scalar(value) for value in x)
    if is_row and len(x) == d > 1:
        return pd.DataFrame([list(x)])
    return x


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__")


# Reading the arguments `x`, `y` and `scales`

_MAX_POINTS = 1_000_000
_FEWEST_POINTS = 3  # a response with fewer measurements leaves nothing with which to judge its noise
_ROUNDING = 1e-15  # a spread below this share of the values is rounding error, and cannot serve as a scale


def read_measurements(
    x: Any, y: Any, scales: Any, device: torch.device, codings: list[Coding] | None = None
) -> Measurements:
    """Check and convert the arguments. ``codings`` are an emulator's, which x must then share."""
    data = _without_controls(y, device) if x is None else _with_controls(x, y, codings, device)
    if scales is not None:
        data.scale, data.scale_given = _read_scales(scales, data), True
    return data


def _without_controls(y: Any, device: torch.device) -> Measurements:
    """Read y when x is None. A vector then holds one value of each response."""
    values = as_tensor(y, "y", device, gaps=True, real=False)
    if values.ndim > 2 or not values.numel():
        raise ValueError(f"With x=None, y must have shape (k,) or (repeats, k), not {tuple(values.shape)}.")
    values = torch.atleast_2d(values)
    no_settings = values.real[:, :0].clone()
    return _assemble(no_settings, values, [], labels(y), y, fewest=1)


def _with_controls(x: Any, y: Any, codings: list[Coding] | None, device: torch.device) -> Measurements:
    controls = column_names(x)
    x, doubts = _pair_rows(x, y)
    codings = codings or choose_codings(x)
    settings, lacking = _read_x(encode(x, codings), device)
    values = as_matrix(y, "y", device, gaps=True, real=False)
    if values.shape[1] == 1:  # a single response has a gap only where the user marked one
        unmarked = values.isnan() & ~_marked_missing(y, values)
        check_finite(values[:, 0], unmarked[:, 0], y, "y", _how_to_mark(values))
    if len(values) != len(settings):
        raise ValueError(f"x has {len(settings)} rows but y has {len(values)}. They need one row for each measurement.")
    values[lacking] = torch.nan
    data = _assemble(_fill_rows(settings, lacking), values, controls, column_names(y), y, _FEWEST_POINTS)
    data.incomplete, data.doubts = int(lacking.sum()), doubts
    if codings is not None and len(codings) == len(data.controls):
        data.codings = list(codings)
    _check_labels_vary(data)
    return data


def _pair_rows(x: Any, y: Any) -> tuple[Any, list[str]]:
    """Put ``x`` in the order of y if their rows have names. Return a warning too if numeric indices disagree."""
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
    """Return the settings (n, d), and the rows (n,) with one that is marked as missing. Other NaN is an error."""
    values = as_matrix(x, "x", device, gaps=True)
    lacking = _marked_missing(x, values).any(1)
    unmarked = values.isnan() & ~lacking[:, None]
    check_finite(values.squeeze(1), unmarked.squeeze(1), x, "x", "Correct or remove them.")
    return values, lacking


def _marked_missing(table: Any, values: Tensor) -> Tensor:
    """Return a mask, shaped as ``values``, of the entries of ``table`` that the user marked as missing."""
    return torch.as_tensor(marked_missing(table), device=values.device).reshape(values.shape)


def _how_to_mark(y: Tensor) -> str:
    """Advise the user to mask NaN in y. Removing the rows would be wrong for a simulator with a memory."""
    in_pandas = "" if y.is_complex() else ", or in pandas y.astype('Float64')"  # which has no complex counterpart
    return (
        f"If they were not measured, mark them so: give np.ma.masked_invalid(y){in_pandas}. "
        "Their rows then still reach the simulator, which needs them if it has a memory."
    )


def _find_parts(y: Any, values: Tensor, names: list[str] | None) -> Parts:
    """Find the complex responses. Each column of a table has its own type, but an array has one throughout."""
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


def _check_count(count: int) -> None:
    if count > _MAX_POINTS:
        raise ValueError(f"{count:,} measurements are more than the limit of {_MAX_POINTS:,}. Use a subset.")


def _assemble(
    x: Tensor, y: Tensor, controls: list[str] | None, names: list[str] | None, given: Any, fewest: int
) -> Measurements:
    """Check the sizes and build the measurements. ``y`` (n, k) was read from what the user has ``given``."""
    _check_count(len(y))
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
    """Return each response's standard deviation, or its magnitude if it is constant.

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
