"""Which rows the user's function is given, when its values at some settings are wanted."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema

from ..rows import RowError, distinct_rows, find_rows

__all__ = ["Anchored", "Arrangement", "RowError", "Run", "Series", "differ", "restore_arrangement"]

Run = Callable[[Tensor], Tensor]
"""Rows (n, d), exactly as the function gets them -> its outputs (B, n, k) at some θ, in units of scale."""

SOLVER_ERROR = 1e-2
"""The share of the outputs' spread by which an adaptive solver's own error may move them."""
_SINGLE_PRECISION = 1e-6  # of an output's size: a few roundings in float32
_LEAST_SPREAD = 0.1  # of a response's scale: where the outputs hardly vary, a solver's absolute error remains
_EVEN = 1e-6  # the share of a step by which evenly spaced values may differ


def differ(values: Tensor, expected: Tensor, share: float = SOLVER_ERROR) -> bool:
    """Whether ``values`` (B, n, k) depart by over ``share`` of the spread, wherever those ``expected`` exist."""
    exists = expected.isfinite()
    known = torch.where(exists, expected, torch.nan)
    spread = (known - known.nanmean(1, keepdim=True)).square().nanmean(1, keepdim=True).sqrt()
    allowed = share * (spread + _LEAST_SPREAD) + _SINGLE_PRECISION * known.abs()
    agrees = (values - known).abs() <= allowed
    return bool((exists & ~agrees).any())


class Arrangement(nn.Module):
    """For rows that do not depend on each other. They come distinct and rising, with ``rows`` always among them."""

    kind: ClassVar[str] = "independent"
    schema: ClassVar[Schema] = Schema("rows")
    rows: Tensor

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.register_buffer("rows", rows, persistent=False)

    def arrange(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows to give the function, and the place among them of each row of ``x``."""
        rows, place = distinct_rows(torch.cat([self.rows, x]))
        return rows, place[len(self.rows) :]

    def check(self, x: Tensor, run: Run) -> None:
        """Raise a :class:`RowError` unless the function can serve these further settings."""

    def may_split(self, x: Tensor) -> bool:
        """Whether the rows of ``x`` may be served a few at a time."""
        return True

    def remarks(self) -> dict[str, str]:
        """Rows for the summary."""
        return {}

    def doubts(self) -> list[str]:
        return []

    def record(self) -> Archive:
        return {"kind": self.kind, **self.schema.record(self)}


class Anchored(Arrangement):
    """For a function that needs the measured ``rows``, but is not disturbed by others, as an ODE solver does."""

    kind = "anchored"
    schema = Schema("rows", "falling")

    def __init__(self, rows: Tensor, falling: bool = False) -> None:
        super().__init__(rows)
        self.falling = falling

    def arrange(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, place = super().arrange(x)
        if self.falling:
            return rows.flip(0), len(rows) - 1 - place
        return rows, place

    def keeps_values(self, x: Tensor, run: Run, expected: Tensor | None = None) -> bool:
        """Whether the values at the measured rows, ``expected``, stay the same when ``x`` is among them."""
        if expected is None:
            alone, place = self.arrange(self.rows)
            expected = run(alone)[:, place]
        together, place = self.arrange(torch.cat([self.rows, x]))
        return not differ(run(together)[:, place[: len(self.rows)]], expected)

    def check(self, x: Tensor, run: Run) -> None:
        if (find_rows(x, self.rows) < 0).any() and not self.keeps_values(x, run):
            raise RowError(
                "The simulator's rows depend on each other, and these settings would change its values at the "
                "measured rows. If it starts from the first row, ask only for later ones."
            )

    def remarks(self) -> dict[str, str]:
        return {"simulator's rows": "they depend on each other, so the measured rows are in every call"}


class Series(Arrangement):
    """For a function that gets the measured ``rows`` whole and in order, as a model with a memory must.

    Args:
        numbered: Whether their last column is each row's position, which the function does not get.
        detected: Whether this was found by trial, and not asked for.
    """

    kind = "series"
    schema = Schema("rows", "numbered", "detected")

    def __init__(self, rows: Tensor, numbered: bool = False, detected: bool = False) -> None:
        super().__init__(rows)
        self.numbered, self.detected = numbered, detected

    def arrange(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, place = self._in_series(x) or super().arrange(x)
        return self._visible(rows), place

    def _visible(self, rows: Tensor) -> Tensor:
        return rows[:, :-1] if self.numbered else rows

    def _in_series(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The series, carried on if ``x`` has new rows that do so, and the places of ``x``. Otherwise None."""
        place = find_rows(x, self.rows)
        if (place >= 0).all():
            return self.rows, place
        if x[: len(self.rows)].equal(self.rows):
            return x, torch.arange(len(x), device=x.device)
        longer = torch.cat([self.rows, x[place < 0]])
        if any(_keeps_time(column, len(self.rows)) for column in longer.T):
            return longer, find_rows(x, longer)
        return None

    def may_split(self, x: Tensor) -> bool:
        return bool((find_rows(x, self.rows) >= 0).all())

    def check(self, x: Tensor, run: Run) -> None:
        if self.may_split(x):
            return
        expected = run(self._visible(self.rows))
        carried_on = self._in_series(x)
        if carried_on is not None:
            sound = not differ(run(self._visible(carried_on[0]))[:, : len(self.rows)], expected)
        else:
            sound = not (self.detected or self.numbered) and self._ignores_spacing(x, run, expected)
        if not sound:
            raise RowError(
                "The simulator's rows depend on each other, and these settings do not fit into its series. Ask for "
                "measured rows, or for rows that carry the series on without changing its earlier values."
            )

    def _ignores_spacing(self, x: Tensor, run: Run, expected: Tensor) -> bool:
        """Whether the measured rows keep their values both among ``x`` and with every other one left out."""
        if differ(run(self.rows[::2]), expected[:, ::2]):
            return False
        return Anchored(self.rows).keeps_values(x, run, expected)

    def remarks(self) -> dict[str, str]:
        return {"simulator's rows": "it is given x whole and in order"}

    def doubts(self) -> list[str]:
        if not self.detected:
            return []
        return [
            "The simulator's output at one setting depends on which other settings are in x, so it was given x whole "
            'and judged at the measured rows only. If that is as it should be, say domain="measured".'
        ]


def _keeps_time(column: Tensor, measured: int) -> bool:
    """Whether ``column`` moves one way, and keeps the even step of its first ``measured`` values if they have one."""
    steps = column.diff()
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = (steps - steps[0]).abs() <= _EVEN * steps[0].abs()
    return bool(is_even.all() or not is_even[: measured - 1].all())


def restore_arrangement(saved: Archive) -> Arrangement:
    form = {form.kind: form for form in (Arrangement, Anchored, Series)}[saved["kind"]]
    return form(**form.schema.arguments(saved))
