"""The text of a table's cells: numbers and dates as people write them, and lists of cells in messages.

A number may have a decimal point or a decimal comma, which is decided by a vote of the cells that fit only one.
A date whose form is ambiguous is an error that asks for ``--date-format``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

__all__ = ["decimal_mark", "is_missing", "listing", "looks_like_time", "looks_numeric", "to_number", "to_times"]


_MOST_LISTED = 8  # a message stays on about one line


def listing(items: Iterable[Any]) -> str:
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED:] = ["..."]
    return ", ".join(words)


_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?", "<na>"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}  # a spreadsheet's formula has failed
_GAPS = " \xa0\u202f'’"  # these may stand between thousands, whatever the decimal mark
_THOUSANDS = {".": ",", ",": "."}  # the separator of thousands that goes with each decimal mark


def _pattern(mark: str) -> re.Pattern[str]:
    sign = r"[+\-−]?"
    grouped = rf"[1-9]\d{{0,2}}([{_THOUSANDS[mark]}{_GAPS}]\d{{3}})+"
    digits = rf"(\d+|{grouped})(\{mark}\d*)?|\{mark}\d+"
    exponent = rf"[eEdD]{sign}\d+"  # Fortran writes D
    return re.compile(rf"{sign}({digits})({exponent})?", re.ASCII)


def _translation(mark: str) -> dict[int, str | None]:
    """Make the table that turns a number with this decimal mark into one that Python reads."""
    removed = dict.fromkeys(_THOUSANDS[mark] + _GAPS)
    return str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **removed})


_PATTERNS = {mark: _pattern(mark) for mark in _THOUSANDS}
_EITHER = re.compile("|".join(pattern.pattern for pattern in _PATTERNS.values()), re.ASCII)
_TRANSLATIONS = {mark: _translation(mark) for mark in _THOUSANDS}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def looks_numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or _EITHER.fullmatch(cell) is not None


def to_number(cell: Any, mark: str) -> float | None:
    """Read the cell as a number with this decimal mark, or return None if it is not one."""
    if not isinstance(cell, str):
        return float(cell)
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    return float(cell.translate(_TRANSLATIONS[mark]))


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """Return the mark that ``cells`` use: "" if they do not show it, and None if, as with 1,234, it is ambiguous."""
    marked = [cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)]
    has_commas = any("," in cell for cell in marked)
    votes = dict.fromkeys(_PATTERNS, 0)
    unclear = False
    for cell in marked:
        if votes["."] and not has_commas:  # nothing can outvote it
            break
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif fits and "," in cell:
            unclear = True
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return None if unclear else ""


_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?"
_TIME_OF_DAY = rf"([T ]+{_CLOCK}( ?[AP]M)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d{{4}}-\d\d){_TIME_OF_DAY}", re.IGNORECASE)
_THREE_NUMBERS = r"(?P<first>\d\d?)(?P<gap>[-/.])(?P<second>\d\d?)(?P=gap)(?P<third>\d\d(\d\d)?)"
_YEAR_LAST = re.compile(_THREE_NUMBERS + _TIME_OF_DAY, re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAMED = re.compile(rf"(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d\d(\d\d)?{_TIME_OF_DAY}", re.IGNORECASE)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d([.,]\d+)?")
_SHORT_CLOCK = re.compile(r"\d+:\d\d([.,]\d+)?")
_FORMS = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED, _DURATION, _SHORT_CLOCK)
_MONTHS, _DAYS = 12, 31
_NO_DATE = pd.Timestamp("1900-01-01")  # the day that strptime gives to a time of day


def looks_like_time(cell: Any) -> bool:
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in _FORMS)


def to_times(cells: Sequence[str | None], layout: str | None, place: str) -> pd.Series:
    """Read dates or durations. ``layout`` is the user's strptime format, and ``place`` names the cells in an error."""
    texts = pd.Series(cells, dtype=object)
    if layout is None:
        times = _guess_times(texts, place)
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


def _guess_times(texts: pd.Series, place: str) -> pd.Series:
    """Read all the cells in the form of the first. Those of another form become NaT."""
    example = texts.dropna().iloc[0]
    form = next((form for form in _FORMS if form.fullmatch(example)), _YEAR_FIRST)
    if form is _SHORT_CLOCK:
        raise ValueError(
            f"In {place}, {example!r} may be hours and minutes, or minutes and seconds. "
            "Say which with --date-format %H:%M or --date-format %M:%S."
        )
    alike = texts.where(texts.map(lambda text: isinstance(text, str) and bool(form.fullmatch(text))))
    alike = alike.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)  # pandas may drop a fraction after a comma
    if form is _DURATION:
        return pd.to_timedelta(alike, errors="coerce")
    day_first = form is _YEAR_LAST and _day_comes_first(alike.dropna().tolist(), place)
    dates = pd.to_datetime(alike, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    return dates.dt.tz_localize(None)


def _may_begin_with_the_year(matches: list[re.Match[str]]) -> bool:
    """Whether dates with two-digit years are also valid with the year first, and then span fewer years."""
    parts = [(int(match["first"]), int(match["second"]), int(match["third"])) for match in matches]
    if any(len(match["first"]) != 2 or len(match["third"]) != 2 for match in matches):
        return False
    if not all(month <= _MONTHS and 1 <= last <= _DAYS for _, month, last in parts):
        return False
    firsts, _, lasts = zip(*parts, strict=True)
    return max(firsts) > _DAYS or max(firsts) - min(firsts) < max(lasts) - min(lasts)


def _day_comes_first(texts: list[str], place: str) -> bool:
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    if _may_begin_with_the_year(matches):
        gap = matches[0]["gap"]
        raise ValueError(
            f"In {place}, it is unclear whether the year comes first or last in {texts[0]!r}. "
            f"Say which with --date-format %y{gap}%m{gap}%d or --date-format %d{gap}%m{gap}%y."
        )
    day_first = any(int(match["first"]) > _MONTHS or match["gap"] == "." for match in matches)
    month_first = any(int(match["second"]) > _MONTHS for match in matches)
    if day_first == month_first:
        raise ValueError(
            f"In {place}, it is unclear whether the day or the month comes first in {texts[0]!r}. "
            "Say which with --date-format, as in %d/%m/%Y."
        )
    return day_first
