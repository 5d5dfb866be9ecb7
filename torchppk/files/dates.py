"""Dates and durations as people write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

__all__ = ["looks_like_time", "to_times"]

_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?"
_TIME_OF_DAY = rf"([T ]+{_CLOCK}( ?[AP]M)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d{{4}}-\d\d){_TIME_OF_DAY}", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)(?P<gap>[-/.])(?P<second>\d\d?)(?P=gap)\d\d(\d\d)?{_TIME_OF_DAY}", re.I)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAMED = re.compile(rf"(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d\d(\d\d)?{_TIME_OF_DAY}", re.IGNORECASE)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")
_SHORT_CLOCK = re.compile(r"\d+:\d\d(\.\d+)?")
_FORMS = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED, _DURATION, _SHORT_CLOCK)
_MONTHS = 12
_NO_DATE = pd.Timestamp("1900-01-01")  # the day that strptime gives to a time of day


def looks_like_time(cell: Any) -> bool:
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in _FORMS)


def to_times(cells: Sequence[str | None], layout: str | None, place: str) -> pd.Series:
    """Dates, or durations. ``layout`` is the user's, for strptime, and ``place`` names the cells in an error."""
    texts = pd.Series(cells, dtype=object)
    if layout is None:
        times = _guess(texts, place)
    else:
        times = pd.to_datetime(texts, format=layout, errors="coerce", utc=True).dt.tz_localize(None)
        if not re.search("%[djmyYbB]", layout):
            times = times - _NO_DATE
    unread = texts[times.isna() & texts.notna()]
    if len(unread):
        raise ValueError(
            f"In {place}, {unread.iloc[0]!r} is no date or duration of the expected form. Mend it, or give the form "
            "with --date-format, as in %d/%m/%Y."
        )
    return times


def _guess(texts: pd.Series, place: str) -> pd.Series:
    """Cells of another form than the first are NaT."""
    example = texts.dropna().iloc[0]
    form = next((form for form in _FORMS if form.fullmatch(example)), _YEAR_FIRST)
    if form is _SHORT_CLOCK:
        raise ValueError(
            f"In {place}, {example!r} may be hours and minutes, or minutes and seconds. "
            "Say which with --date-format %H:%M or --date-format %M:%S."
        )
    alike = texts.where(texts.map(lambda text: isinstance(text, str) and bool(form.fullmatch(text))))
    if form is _DURATION:
        return pd.to_timedelta(alike, errors="coerce")
    day_first = form is _YEAR_LAST and _day_comes_first(alike.dropna().tolist(), place)
    dates = pd.to_datetime(alike, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    return dates.dt.tz_localize(None)


def _day_comes_first(texts: list[str], place: str) -> bool:
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    day_first = any(int(match["first"]) > _MONTHS or match["gap"] == "." for match in matches)
    month_first = any(int(match["second"]) > _MONTHS for match in matches)
    if day_first == month_first:
        raise ValueError(
            f"In {place}, it is unclear whether the day or the month comes first in {texts[0]!r}. "
            "Say which with --date-format, as in %d/%m/%Y."
        )
    return day_first
