"""How a control's values become numbers, and back: numbers as they are, labels by their place, times by a unit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .archive import Archive, Schema
from .names import as_frame, fold, hint

__all__ = ["Coding", "Labels", "Times", "choose_codings", "encode", "restore_coding"]

_UNITS = {"days": "D", "hours": "h", "minutes": "min", "seconds": "s"}  # from the longest down
_FEWEST_UNITS = 2  # a unit is chosen only if the values span this many of it
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_FIGURES = re.compile(r"[\d\s.,/:%+-]*\d[\d\s.,/:%+-]*")  # such as 1,5 or 03/04/2021, which read two ways


@dataclass(frozen=True)
class Coding:
    """A control that is a number already. The other codings accept their own numbers too."""

    kind: ClassVar[str] = "numbers"
    schema: ClassVar[Schema] = Schema("discrete")
    discrete: bool = False
    """Whether its type says that it has no values in between."""

    def encode(self, column: pd.Series, label: str) -> pd.Series:
        """The numbers for ``column``, with NA where a value is missing. ``label`` names it in an error."""
        if not _is_numeric(column):
            raise ValueError(f"{label} is not numeric, but that control takes numbers.")
        return column

    def decode(self, numbers: Sequence[float]) -> Any:
        """The user's own values, as a list or a pandas index."""
        return list(numbers)

    def text(self, number: float) -> str:
        return f"{number:g}"

    def meaning(self) -> str | None:
        """What the numbers mean, if that needs saying."""
        return None

    def record(self) -> Archive:
        return {"kind": self.kind, **self.schema.record(self)}


@dataclass(frozen=True)
class Labels(Coding):
    """Each label is its place among ``labels``, counting from 0."""

    kind: ClassVar[str] = "labels"
    schema: ClassVar[Schema] = Schema("discrete", "labels")
    discrete: bool = True
    labels: Sequence[str] = ()

    def encode(self, column: pd.Series, label: str) -> pd.Series:
        codes = {value: self.code(value, label) for value in column.dropna().unique()}
        return column.astype(object).map(codes).astype("Float64")

    def code(self, value: Any, label: str) -> int:
        """A label may be given in any case or spacing, or by its code."""
        if str(value) in self.labels:
            return self.labels.index(str(value))
        alike = [i for i, known in enumerate(self.labels) if fold(known) == fold(value)]
        if len(alike) == 1:
            return alike[0]
        if not isinstance(value, str) and value in range(len(self.labels)):
            return int(value)
        raise ValueError(f"{label} has no level '{value}'. {hint(value, self.labels)}")

    def decode(self, numbers: Sequence[float]) -> Any:
        return [self.text(number) for number in numbers]

    def text(self, number: float) -> str:
        return self.labels[int(number)] if number in range(len(self.labels)) else f"{number:g}"

    def meaning(self) -> str:
        return ", ".join(f"{label} = {i}" for i, label in enumerate(self.labels))


@dataclass(frozen=True)
class Times(Coding):
    """Dates as the time since ``origin``, or durations if there is none."""

    kind: ClassVar[str] = "times"
    schema: ClassVar[Schema] = Schema("discrete", "unit", "origin")
    unit: str = "days"
    origin: str | None = None
    """The origin is a date in ISO form."""

    def encode(self, column: pd.Series, label: str) -> pd.Series:
        if _is_numeric(column):
            return column
        try:
            elapsed = pd.to_timedelta(column) if self.origin is None else _as_dates(column) - pd.Timestamp(self.origin)
        except (TypeError, ValueError) as error:
            wanted = "durations" if self.origin is None else f"dates like {self.origin}"
            raise ValueError(f"{label} must hold {wanted}, or numbers of {self.unit} ({error}).") from None
        return (elapsed / pd.Timedelta(1, _UNITS[self.unit])).astype("Float64")

    def decode(self, numbers: Sequence[float]) -> Any:
        elapsed = pd.to_timedelta(np.asarray(numbers, dtype=float), unit=_UNITS[self.unit]).round("us")
        return elapsed if self.origin is None else pd.Timestamp(self.origin) + elapsed

    def text(self, number: float) -> str:
        if self.origin is None:
            return f"{number:g} {self.unit}"
        return str(self.decode([number])[0].round("ms")).removesuffix(" 00:00:00")

    def meaning(self) -> str:
        return f"{self.unit}, from 0" if self.origin is None else f"{self.unit} since {self.text(0)}"


def restore_coding(saved: Archive) -> Coding:
    form = {form.kind: form for form in (Coding, Labels, Times)}[saved["kind"]]
    return form(**form.schema.arguments(saved))


def choose_codings(x: Any, argument: str = "x") -> list[Coding] | None:
    """A coding for each column of ``x``, or None if it is an array of plain numbers."""
    table = _as_table(x)
    if table is None:
        return None
    return [_choose(column, f"In {argument}, column {name!r}") for name, column in table.items()]


def encode(x: Any, codings: Sequence[Coding] | None, argument: str = "x") -> Any:
    """Convert the labels and dates in ``x`` to numbers. Its columns must be in the order of ``codings`` already."""
    table = _as_table(x)
    if table is None or codings is None or table.shape[1] != len(codings):
        return x
    pairs = zip(table.items(), codings, strict=True)
    columns = [coding.encode(column, f"In {argument}, column {name!r}") for (name, column), coding in pairs]
    return pd.concat(columns, axis=1, keys=table.columns)


def _as_table(x: Any) -> pd.DataFrame | None:
    """Return ``x`` as a data frame, or None if it is plain numbers or no table at all."""
    x = as_frame(x)
    if isinstance(x, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | pd.DataFrame):
        return pd.DataFrame(x).reset_index(drop=True)
    if isinstance(x, list | tuple) and not _holds_only_numbers(x):
        x = np.array(x, dtype=object)
    if isinstance(x, np.ndarray) and x.dtype.kind in "OUmM" and x.ndim in (1, 2):
        return pd.DataFrame(x).infer_objects()
    return None


def _holds_only_numbers(values: Any) -> bool:
    try:
        return np.asarray(values).dtype.kind not in "OUmM"
    except (TypeError, ValueError, RuntimeError):  # ragged, or tensors: as_tensor reads them or says why not
        return True


def _is_numeric(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return True
    return all(_is_number(value) for value in column.dropna().unique())


def _is_number(value: Any) -> bool:
    if isinstance(value, np.timedelta64 | np.datetime64):
        return False
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _as_dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return pd.to_datetime(column, format="ISO8601")


def _choose(column: pd.Series, label: str) -> Coding:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if _is_numeric(column):
        return Coding(discrete=categorical or pd.api.types.is_bool_dtype(column))
    if categorical:
        return Labels(labels=[str(category) for category in column.cat.categories])
    present = column.dropna()
    content = pd.api.types.infer_dtype(present)
    if content in ("timedelta", "timedelta64"):
        return Times(unit=_unit_for(pd.to_timedelta(present).abs().max()))
    written_as_dates = content == "string" and all(_ISO_DATE.fullmatch(text) for text in present.unique())
    if written_as_dates or content in ("date", "datetime", "datetime64", "period"):
        return _time_since_first(present, label)
    return _labels_in_order(present.unique(), label)


def _time_since_first(column: pd.Series, label: str) -> Times:
    try:
        dates = _as_dates(column)
    except ValueError as error:
        raise ValueError(f"{label} holds dates that cannot be read: {error}") from None
    return Times(unit=_unit_for(dates.max() - dates.min()), origin=dates.min().isoformat())


def _unit_for(span: pd.Timedelta) -> str:
    for unit, code in _UNITS.items():
        if span >= pd.Timedelta(_FEWEST_UNITS, code):
            return unit
    return "seconds"


def _labels_in_order(values: Any, label: str) -> Labels:
    """Sort the labels. Text that may be a typing error is refused, since it would shift the other labels' codes."""
    advice = "If these are levels, make the column a pandas Categorical."
    words = [value for value in values if not _is_number(value)]
    if len(words) < len(values) or not all(isinstance(value, str) for value in values):
        raise ValueError(f"{label} is not numeric, and is not all text either: it holds {words[0]!r}. {advice}")
    if all(_FIGURES.fullmatch(word) for word in words):
        raise ValueError(f"{label} is not numeric: convert text such as {words[0]!r} to numbers or dates. {advice}")
    spellings: dict[str, str] = {}
    for word in words:
        if not word.strip():
            raise ValueError(f"{label} has a blank label. Fill it in, or remove the row.")
        first = spellings.setdefault(fold(word), word)
        if first != word:
            raise ValueError(f"{label} has both {first!r} and {word!r}. Spell them alike. {advice}")
    return Labels(labels=sorted(words))
