"""Simulators whose rows depend on each other: which rows they are given, and the trials that find that out.

The library calls a simulator at quadrature nodes as well as at the measured settings. An ODE solver that starts from
the first row, or a model with a memory, would then give other values. A *row policy* arranges x so that it does not.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.arrays import like

from ..problem.rows import RowError, distinct_rows, find_rows, thin
from .interface import SimulatorAdapter, silent

__all__ = ["AnchoredRows", "Probe", "RowPolicy", "WholeSeries", "differ", "restore_row_policy"]


_RowFunction = Callable[[Tensor], Tensor]
"""Maps rows (n, d), exactly as the function gets them, to its outputs (B, n, k) at some θ, in units of scale."""

SOLVER_ERROR = 1e-2
"""The share of the outputs' spread by which an adaptive solver's own error may move them."""
_SINGLE_PRECISION = 1e-6  # a few roundings in float32 change an output by this share of its size
_LEAST_SPREAD = 0.1  # in units of scale. A solver has an absolute error even where the outputs hardly vary.
_EVEN = 1e-6  # the share of a step by which evenly spaced values may differ


def differ(values: Tensor, expected: Tensor, share: float = SOLVER_ERROR) -> bool:
    """Say whether ``values`` (B, n, k) miss any finite ``expected`` value by over ``share`` of their spread."""
    exists = expected.isfinite()
    known = torch.where(exists, expected, torch.nan)
    spread = (known - known.nanmean(1, keepdim=True)).square().nanmean(1, keepdim=True).sqrt()
    allowed = share * (spread + _LEAST_SPREAD) + _SINGLE_PRECISION * known.abs()
    agrees = (values - known).abs() <= allowed
    return bool((exists & ~agrees).any())


class RowPolicy(nn.Module):
    """The policy for independent rows. They are given distinct and sorted, with ``rows`` always among them."""

    kind: ClassVar[str] = "independent"
    schema: ClassVar[Schema] = Schema("rows")
    rows: Tensor

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.register_buffer("rows", rows, persistent=False)

    def arrange(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows to give the function, and the index among them of each row of ``x``."""
        rows, place = distinct_rows(torch.cat([self.rows, x]))
        return rows, place[len(self.rows) :]

    def check(self, x: Tensor, run: _RowFunction) -> None:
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


class AnchoredRows(RowPolicy):
    """The policy for a function, such as an ODE solver, that needs the measured ``rows`` but tolerates others."""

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

    def keeps_values(self, x: Tensor, run: _RowFunction, expected: Tensor | None = None) -> bool:
        """Whether the values at the measured rows, ``expected``, stay the same when ``x`` is among them."""
        if expected is None:
            alone, place = self.arrange(self.rows)
            expected = run(alone)[:, place]
        together, place = self.arrange(torch.cat([self.rows, x]))
        return not differ(run(together)[:, place[: len(self.rows)]], expected)

    def check(self, x: Tensor, run: _RowFunction) -> None:
        if (find_rows(x, self.rows) < 0).any() and not self.keeps_values(x, run):
            raise RowError(
                "The simulator's rows depend on each other, and these settings would change its values at the "
                "measured rows. If it starts from the first row, ask only for later ones."
            )

    def remarks(self) -> dict[str, str]:
        return {"simulator's rows": "they depend on each other, so the measured rows are in every call"}


class WholeSeries(RowPolicy):
    """The policy that gives the measured ``rows`` whole and in order, as a model with a memory needs them.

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
        """Return the series, extended by any new rows of ``x``, and the places of ``x``. None if they do not fit."""
        place = find_rows(x, self.rows)
        if (place >= 0).all():
            return self.rows, place
        if x[: len(self.rows)].equal(self.rows):
            return x, torch.arange(len(x), device=x.device)
        longer = torch.cat([self.rows, x[place < 0]])
        if any(_continues_evenly(column, len(self.rows)) for column in longer.T):
            return longer, find_rows(x, longer)
        return None

    def may_split(self, x: Tensor) -> bool:
        return bool((find_rows(x, self.rows) >= 0).all())

    def check(self, x: Tensor, run: _RowFunction) -> None:
        if self.may_split(x):
            return
        expected = run(self._visible(self.rows))
        extended = self._in_series(x)
        if extended is not None:
            is_valid = not differ(run(self._visible(extended[0]))[:, : len(self.rows)], expected)
        else:
            is_valid = not (self.detected or self.numbered) and self._ignores_spacing(x, run, expected)
        if not is_valid:
            raise RowError(
                "The simulator's rows depend on each other, and these settings do not fit into its series. Ask for "
                "measured rows, or for rows that carry the series on without changing its earlier values."
            )

    def _ignores_spacing(self, x: Tensor, run: _RowFunction, expected: Tensor) -> bool:
        """Whether the measured rows keep their values both among ``x`` and with every other one left out."""
        if differ(run(self.rows[::2]), expected[:, ::2]):
            return False
        return AnchoredRows(self.rows).keeps_values(x, run, expected)

    def remarks(self) -> dict[str, str]:
        return {"simulator's rows": "it is given x whole and in order"}

    def doubts(self) -> list[str]:
        if not self.detected:
            return []
        return [
            "The simulator's output at one setting depends on which other settings are in x, so it was given x whole "
            'and judged at the measured rows only. If that is as it should be, say domain="measured".'
        ]


def _continues_evenly(column: Tensor, measured: int) -> bool:
    """Whether ``column`` moves one way, and keeps the even step of its first ``measured`` values if they have one."""
    steps = column.diff()
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = (steps - steps[0]).abs() <= _EVEN * steps[0].abs()
    return bool(is_even.all() or not is_even[: measured - 1].all())


def restore_row_policy(saved: Archive) -> RowPolicy:
    form = {form.kind: form for form in (RowPolicy, AnchoredRows, WholeSeries)}[saved["kind"]]
    return form(**form.schema.arguments(saved))


# The trials that choose a policy

_EFFECT = 1e-3  # the share of the outputs' spread from which other rows are taken to matter
_TRIAL_ROWS = 24  # about how many rows are tried apart from the rest
_FEWEST_INNER_ROWS = 4  # so that at least two of them are tried
_GAPS = 12  # about how many intervals between whole numbers a control is tried in
# A control is tried just past a whole number, before even a fast decay dies out, and short of where it rounds up.
_OFFSETS = (1e-3, 0.4)
_FLAT = 1e-9  # the share of the jump between two codes below which a change between them counts as none


class Probe:
    """A few trial calls that show how the user's functions treat the rows of ``x``, and values between whole numbers.

    Each is run at a θ at which it works and at ``spare``, since one θ may happen to hide an effect.
    """

    def __init__(self, adapters: Sequence[SimulatorAdapter], spare: Tensor, scale: Tensor | None, x: Tensor) -> None:
        """``scale`` (k,) is that of the responses. Without it, the outputs' own size serves."""
        self.x, self.settings = x, distinct_rows(x)[0]
        probed = [adapter.works_at is not None for adapter in adapters]
        self._adapters = list(itertools.compress(adapters, probed))
        self._thetas = [torch.stack([like(adapter.works_at, spare), spare]) for adapter in self._adapters]
        self._scale = scale
        if scale is not None:
            scales = scale.split([adapter.outputs for adapter in adapters])
            self._scale = torch.cat(list(itertools.compress(scales, probed)))

    @cached_property
    def values(self) -> Tensor:
        """The outputs at the distinct settings."""
        return self.run(self.settings)

    def run(self, rows: Tensor, thetas: int = 2) -> Tensor:
        """Return the outputs (thetas, n, k) in units of scale. An exception here is not recorded as a failure."""
        outputs = []
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for adapter, theta in zip(self._adapters, self._thetas, strict=True):
                outputs.append(adapter.at(rows, silent)(theta[:thetas]))
                adapter.failure = None
        values = torch.cat(outputs, -1)
        if self._scale is None:
            self._scale = values.nan_to_num(0.0, 0.0, 0.0).abs().max().clamp(min=torch.finfo(values.dtype).tiny)
        return values / self._scale

    def tells_repeats_apart(self) -> bool:
        """Whether equal rows of x, as it stands, give different values."""
        if len(self.settings) == len(self.x):
            return False
        values = self.run(self.x)
        return differ(values[:, find_rows(self.x, self.x)], values, _EFFECT)

    def rows_interact(self, share: float = _EFFECT) -> bool:
        """Whether some settings have other values when the rest are left out."""
        if len(self.settings) == 1:
            return self.tells_repeats_apart()
        if not self.values.isfinite().any():  # it cannot take its rows sorted, or without their repeats
            return bool(self.run(self.x).isfinite().any())
        chosen = _inner_rows(self.settings)
        values = self.values.clone()
        values[:, chosen] = self.run(self.settings[chosen])
        return differ(values, self.values, share)

    def anchoring(self) -> AnchoredRows | None:
        """Return a policy that sorts the rows, up or down, if sorting leaves the outputs at x unchanged."""
        place = find_rows(self.x, self.settings)
        as_given = self.values if self.x.equal(self.settings) else self.run(self.x)
        if not self.values.isfinite().any() and not as_given.isfinite().any():
            return None
        if not differ(self.values[:, place], as_given):
            return AnchoredRows(self.settings)
        if (place.diff() > 0).any():
            return None
        self.values = self.run(self.settings.flip(0)).flip(1)
        return None if differ(self.values[:, place], as_given) else AnchoredRows(self.settings, falling=True)

    def admits(self, anchored: AnchoredRows, nodes: Tensor) -> bool:
        """Whether ``nodes`` leave the measured values alone, and have values that do not depend on each other."""
        wanted = torch.cat([self.settings, nodes[1::3]])
        rows, place = anchored.arrange(torch.cat([wanted, nodes]))
        with_all = self.run(rows)[:, place[: len(wanted)]]
        if differ(with_all[:, : len(self.settings)], self.values):
            return False
        rows, place = anchored.arrange(wanted)
        return not differ(self.run(rows)[:, place], with_all)

    def is_stepped(self, control: int, anchored: AnchoredRows | None) -> bool:
        """Whether the functions jump from one whole number of ``control`` to the next, or fail between them."""
        column = self.settings[:, control]
        if (column != column.round()).any() or (column == column[0]).all():
            return False
        codes = column.unique()
        lower, upper = thin(codes[:-1], _GAPS), thin(codes[1:], _GAPS)
        base = self.settings[_middle_rows(column, lower)]
        tried = base.repeat(4, 1)
        tried[:, control] = torch.cat([lower, lower + _OFFSETS[0], lower + _OFFSETS[1], upper])
        rows, place = (anchored or AnchoredRows(base)).arrange(tried)
        at_code, near, far, at_next = self.run(rows, thetas=1)[0, place].unflatten(0, (4, -1))
        if not far.isfinite().any():  # a function that looks its codes up raises for any other value
            return anchored is None and bool(self.values[0].isfinite().any())
        jump = torch.maximum((at_next - at_code).abs(), (far - at_code).abs()).nan_to_num(0.0, 0.0).max()
        slope = (far - near).abs().nan_to_num(0.0, 0.0).max()
        return bool(jump > 0 and slope <= _FLAT * jump)


def _inner_rows(settings: Tensor) -> Tensor:
    """Choose a few rows far from the first and from each control's ends, since a solver may start at those."""
    rows = torch.arange(len(settings), device=settings.device)
    at_an_end = (settings == settings.amin(0)) | (settings == settings.amax(0))
    has_an_inside = ~at_an_end.all(0)
    inside = rows[~(at_an_end & has_an_inside).any(1)]
    if len(inside) >= _FEWEST_INNER_ROWS:
        rows = inside
    later = thin(rows[max(len(rows) // 4, 1) :], _TRIAL_ROWS)
    return torch.cat([later[:1], later[2:]])  # uneven, in case the function takes its step from the first two


def _middle_rows(column: Tensor, codes: Tensor) -> Tensor:
    """Return each code's middle row. At an end of the other controls, such as t = 0, the code may have no effect."""
    rows = [(column == code).nonzero()[:, 0] for code in codes]
    return torch.stack([found[len(found) // 2] for found in rows])
