"""A few calls that show how the user's functions treat the rows of x, and the values between whole numbers."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..rows import distinct_rows, find_rows, thin
from .arrangement import Anchored, differ
from .caller import Caller, silent

__all__ = ["Probe"]

_EFFECT = 1e-3  # the share of the outputs' spread from which other rows are taken to matter
_PART = 24  # about how many rows are tried apart from the rest
_FEWEST = 4  # rows, of which at least two are then tried
_GAPS = 12  # between whole numbers, in which a control is tried
# Just past a whole number, where even a fast decay has not died out, and short of where rounding gives the next.
_OFFSETS = (1e-3, 0.4)
_FLAT = 1e-9  # of the jump between two codes


class Probe:
    """The functions at the distinct rows of ``x``, and at other rows on demand.

    Each is run at a θ at which it works and at ``spare``, since one θ may happen to hide an effect.
    """

    def __init__(self, callers: Sequence[Caller], spare: Tensor, scale: Tensor | None, x: Tensor) -> None:
        """``scale`` (k,) is that of the responses. Without it, the outputs' own size serves."""
        self.x, self.settings = x, distinct_rows(x)[0]
        probed = [caller.works_at is not None for caller in callers]
        self._callers = list(itertools.compress(callers, probed))
        self._thetas = [torch.stack([like(caller.works_at, spare), spare]) for caller in self._callers]
        self._scale = scale
        if scale is not None:
            scales = scale.split([caller.outputs for caller in callers])
            self._scale = torch.cat(list(itertools.compress(scales, probed)))

    @cached_property
    def values(self) -> Tensor:
        """At the settings."""
        return self.run(self.settings)

    def run(self, rows: Tensor, thetas: int = 2) -> Tensor:
        """(thetas, n, k) in units of scale. What a function raises here is not held against it."""
        outputs = []
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for caller, theta in zip(self._callers, self._thetas, strict=True):
                outputs.append(caller.at(rows, silent)(theta[:thetas]))
                caller.failure = None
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

    def anchoring(self) -> Anchored | None:
        """The sorted order, rising or falling, that gives the values which x gives as it stands, if there is one."""
        place = find_rows(self.x, self.settings)
        as_given = self.values if self.x.equal(self.settings) else self.run(self.x)
        if not self.values.isfinite().any() and not as_given.isfinite().any():
            return None
        if not differ(self.values[:, place], as_given):
            return Anchored(self.settings)
        if (place.diff() > 0).any():
            return None
        self.values = self.run(self.settings.flip(0)).flip(1)
        return None if differ(self.values[:, place], as_given) else Anchored(self.settings, falling=True)

    def admits(self, anchored: Anchored, nodes: Tensor) -> bool:
        """Whether ``nodes`` leave the measured values alone, and have values that do not depend on each other."""
        wanted = torch.cat([self.settings, nodes[1::3]])
        rows, place = anchored.arrange(torch.cat([wanted, nodes]))
        with_all = self.run(rows)[:, place[: len(wanted)]]
        if differ(with_all[:, : len(self.settings)], self.values):
            return False
        rows, place = anchored.arrange(wanted)
        return not differ(self.run(rows)[:, place], with_all)

    def is_stepped(self, control: int, anchored: Anchored | None) -> bool:
        """Whether the functions jump from one whole number of ``control`` to the next, or fail between them."""
        column = self.settings[:, control]
        if (column != column.round()).any() or (column == column[0]).all():
            return False
        codes = column.unique()
        lower, upper = thin(codes[:-1], _GAPS), thin(codes[1:], _GAPS)
        base = self.settings[_middle_rows(column, lower)]
        tried = base.repeat(4, 1)
        tried[:, control] = torch.cat([lower, lower + _OFFSETS[0], lower + _OFFSETS[1], upper])
        rows, place = (anchored or Anchored(base)).arrange(tried)
        at_code, near, far, at_next = self.run(rows, thetas=1)[0, place].unflatten(0, (4, -1))
        if not far.isfinite().any():  # a function that looks its codes up raises for any other value
            return anchored is None and bool(self.values[0].isfinite().any())
        jump = torch.maximum((at_next - at_code).abs(), (far - at_code).abs()).nan_to_num(0.0, 0.0).max()
        slope = (far - near).abs().nan_to_num(0.0, 0.0).max()
        return bool(jump > 0 and slope <= _FLAT * jump)


def _inner_rows(settings: Tensor) -> Tensor:
    """A few rows well away from the first, where a solver starts, and from each control's ends, where a batch may."""
    rows = torch.arange(len(settings), device=settings.device)
    at_an_end = (settings == settings.amin(0)) | (settings == settings.amax(0))
    has_an_inside = ~at_an_end.all(0)
    inside = rows[~(at_an_end & has_an_inside).any(1)]
    if len(inside) >= _FEWEST:
        rows = inside
    later = thin(rows[max(len(rows) // 4, 1) :], _PART)
    return torch.cat([later[:1], later[2:]])  # uneven, in case the function takes its step from the first two


def _middle_rows(column: Tensor, codes: Tensor) -> Tensor:
    """For each code, its middle row. At an end of the other controls, such as t = 0, codes may not matter."""
    rows = [(column == code).nonzero()[:, 0] for code in codes]
    return torch.stack([found[len(found) // 2] for found in rows])
