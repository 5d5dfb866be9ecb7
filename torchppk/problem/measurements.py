"""The measurements, with their names, and the reading of further settings in the same terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.arrays import as_tensor
from torchppk_emulators.shared.codings import Coding, encode, restore_coding
from torchppk_emulators.shared.names import labels, match_names, reorder

from .parts import Parts
from .rows import RowError, distinct_rows

__all__ = ["Measurements"]

_PARTS = Schema("responses", "is_complex")
_READING = Schema("responses_named", "scale_given", "incomplete", "numbered")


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
        self._hold(x, y)

    def _hold(self, x: Tensor, y: Tensor) -> None:
        measured = ~y.isnan().all(1)
        settings, place = distinct_rows(x[measured])
        setting = place.new_zeros(len(x))
        setting[measured] = place
        self.register_buffer("x", x)
        self.register_buffer("y", y)
        self.register_buffer("settings", settings)
        self.register_buffer("setting", setting)

    def _with(self, x: Tensor, y: Tensor) -> Measurements:
        """Other rows, read in the same way."""
        other = copy.deepcopy(self, {id(buffer): buffer for buffer in self.buffers()})
        other._hold(x, y)
        return other

    def sample_rows(self, size: int) -> Tensor:
        """The rows of about ``size`` measurements of each response, always the same ones."""
        shuffled = np.random.default_rng(0).permutation(len(self.x))
        order = torch.as_tensor(shuffled, device=self.x.device)
        chosen = [order[~column[order].isnan()][:size] for column in self.y.T]
        return torch.cat(chosen).unique()

    def subset(self, rows: Tensor) -> Measurements:
        return self._with(self.x[rows], self.y[rows])

    def with_levels(self, controls: list[int]) -> Measurements:
        """The same measurements, with nothing between the values of these ``controls``."""
        other = self._with(self.x, self.y)
        for i in controls:
            other.codings[i] = replace(other.codings[i], discrete=True)
        return other

    def with_scale(self, scale: Tensor) -> Measurements:
        other = self._with(self.x, self.y)
        other.scale = scale
        return other

    def with_row_numbers(self) -> Measurements:
        """The same measurements with one more control, each row's position, so that no two rows are replicates."""
        other = self._with(_number_rows(self.x), self.y)
        name = "row"
        while name in self.controls:
            name += "_"
        other.controls.append(name)
        other.codings.append(Coding())
        other.numbered = True
        return other

    def measured(self) -> Tensor:
        """(m, k): whether each response was measured at each setting."""
        rows, responses = (~self.y.isnan()).nonzero().unbind(1)
        found = self.y.new_zeros(len(self.settings), len(self.names), dtype=torch.bool)
        found[self.setting[rows], responses] = True
        return found

    def read_settings(self, x: Any) -> Tensor:
        """New settings as (n, d), in the order of the controls. A tensor keeps its graph."""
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
        """Values of the first ``d`` controls. One setting may come as a plain row."""
        controls = self.controls[:d]
        if isinstance(x, Mapping) and any(isinstance(column, Tensor) for column in x.values()):
            x = self._encode_beside_tensors(x)
        x = reorder(x, controls, "x", by_position=not self.named)
        x = encode(_as_rows(x, d), self.codings[:d])
        settings = as_tensor(x, "x", self.x.device)
        if isinstance(x, Tensor) and x.requires_grad:
            settings = x.to(settings)
        if settings.ndim < 2 and (d == 1 or settings.shape == (d,)):
            settings = settings.reshape(-1, d)
        if settings.ndim != 2 or settings.shape[1] != d or not len(settings):
            raise ValueError(f"x must have shape (n, {d}), for {', '.join(controls)}, not {tuple(settings.shape)}.")
        return settings

    def _encode_beside_tensors(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Labels and dates as numbers, so that they can be stacked with the tensors."""
        encoded = dict(x)
        for name, column in x.items():
            places = match_names(self.controls, [name], "x")
            if places and not isinstance(column, Tensor):
                numbers = encode(_as_rows(column, 1), [self.codings[places[0]]])
                encoded[name] = as_tensor(numbers, "x", self.x.device).flatten()
        return encoded

    def read_value(self, control: int, value: Any, argument: str = "x") -> float:
        """The number that stands for one label, date or number of a control."""
        number = self.codings[control].encode(pd.Series([value]), f"In {argument}, {self.controls[control]}")
        return float(number.iloc[0])

    def as_table(self, predicted: Tensor) -> Tensor:
        """One of a prediction's tensors, which are shaped as the user's y, with the real columns of this one."""
        return self.parts.split(predicted.reshape(-1, len(self.parts.responses)))

    def decode(self, x: Tensor) -> pd.DataFrame:
        """Settings (n, d) in the user's own labels and dates."""
        columns = zip(self.controls, self.codings, x.T.tolist(), strict=True)
        return pd.DataFrame({name: coding.decode(numbers) for name, coding, numbers in columns})

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the measurements were read."""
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
        """Version 1 has no ``codings`` and no ``reading``. Without ``parts`` every response is real."""
        table = saved["data"]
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
    """A lone value or a lone row as a table, so that labels and dates are read a column at a time."""
    if _is_lone(x):
        return [x]
    is_row = isinstance(x, pd.Series | list | tuple) and all(_is_lone(value) for value in x)
    if is_row and len(x) == d > 1:
        return pd.DataFrame([list(x)])
    return x


def _is_lone(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__")
