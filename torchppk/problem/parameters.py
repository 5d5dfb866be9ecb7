"""The box Θ. Inside the library θ is a *point*: the free parameters, with those on a log scale as logarithms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.names import arrange, listed

from .bounds import Range, read_bounds, read_start
from .constraints import read_constraints
from .placement import convert
from .priors import Prior, read_prior
from .region import Region
from .tensor_parameters import positions_by_tensor

__all__ = ["ParameterSpace"]

# A parameter's size is its own value, except at or very near 0. There it is a share of its unit.
_SIZE_AT_ZERO = 1e-3
_LEAST_SIZE = 1e-9
_OPEN_EXTENT = 1e3  # the sizes that stand in for the width of infinite bounds


class ParameterSpace(nn.Module):
    """The bounds, constraints, start and prior of θ, and the maps between its coordinates, from ``calibrate``."""

    low: Tensor
    """(q,) in the user's units, like ``high``."""
    high: Tensor
    logarithmic: Tensor
    free: Tensor
    source: Tensor
    """(q,) each parameter's position in a point, or 0 if it is fixed. ``free`` holds the reverse."""
    lower: Tensor
    """(free,) as a point, like ``upper``. Either may be infinite."""
    upper: Tensor
    start: Tensor | None
    """(free,) the user's start, as a point."""
    unit: Tensor
    """(free,) each parameter's default magnitude, which comes from its bounds or its start."""
    in_logs: Tensor
    """(free,) which coordinates of a point are logarithms."""

    def __init__(
        self, bounds: Any, device: torch.device, theta0: Any = None, prior: Any = None, constraints: Any = None
    ) -> None:
        super().__init__()
        ranges, self.named = read_bounds(bounds, theta0)
        self.names = list(ranges)
        self.prior: Prior | None = read_prior(prior, ranges)
        if self.prior is not None:
            ranges = self.prior.restrict(ranges)
        self.entries = list(ranges.values())
        free = [i for i, entry in enumerate(self.entries) if entry.low < entry.high]
        if not free:
            raise ValueError("bounds leaves no parameter free. Give a (low, high) pair, as in [(0, 3)].")
        self.free_names = [self.names[i] for i in free]
        self.size = len(free)
        self.is_finite = all(entry.is_finite for entry in self.entries)
        self._register_bounds(free, device)
        self._register_start(read_start(theta0, ranges))
        stated = [] if constraints is None else read_constraints(constraints, self.names)
        self.region = Region(stated, self) if stated else None
        if self.start is not None:
            self.start = self.confine(self.start)

    def _register_bounds(self, free: list[int], device: torch.device) -> None:
        low, high, logarithmic = zip(*self.entries, strict=True)
        self.any_log = any(logarithmic)
        self.register_buffer("low", torch.tensor(low, dtype=torch.float64, device=device))
        self.register_buffer("high", like(high, self.low))
        self.register_buffer("logarithmic", torch.tensor(logarithmic, device=device))
        self.register_buffer("free", torch.tensor(free, device=device))
        source = [free.index(i) if i in free else 0 for i in range(len(low))]
        self.register_buffer("source", torch.tensor(source, device=device))
        self.register_buffer("in_logs", self.logarithmic[self.free], persistent=False)
        self.register_buffer("lower", self.to_point(self.low), persistent=False)
        self.register_buffer("upper", self.to_point(self.high), persistent=False)

    def _register_start(self, given: dict[int, float]) -> None:
        start, unit = None, self.width.clamp(max=1.0)
        if given or not self.is_finite:
            values = [given[i] if i in given else self._default_start(i) for i in range(len(self.names))]
            start = self.to_point(like(values, self.low))
            has_size = ~self.bounded & ~self.in_logs & (start != 0)
            unit = torch.where(has_size, start.abs(), unit)
        self.register_buffer("start", start, persistent=False)
        self.register_buffer("unit", unit, persistent=False)

    def _default_start(self, i: int) -> float:
        entry, name = self.entries[i], self.names[i]
        sample = None if self.prior is None else self.prior.sample_of(i)
        if sample is not None:
            return min(max(float(np.median(sample)), entry.low), entry.high)
        if entry.is_finite:
            return math.sqrt(entry.low * entry.high) if entry.logarithmic else (entry.low + entry.high) / 2
        if entry.logarithmic and entry.low == 0:
            raise ValueError(f"bounds[{name!r}] is on a log scale, so its lower end must be above 0, or give theta0.")
        raise ValueError(f"bounds[{name!r}] must be finite, unless theta0 gives {name} a start.")

    @property
    def width(self) -> Tensor:
        return self.upper - self.lower

    @property
    def bounded(self) -> Tensor:
        """(free,): whether both bounds are finite."""
        return self.width.isfinite()

    @property
    def has_prior(self) -> Tensor:
        """(free,): whether the user gave the parameter a prior."""
        given = [] if self.prior is None else self.prior.columns
        return like([column in given for column in self.free.tolist()], self.lower) > 0

    def magnitude(self, point: Tensor) -> Tensor:
        """Return the typical size (..., free) of each parameter, which scales steps and tolerances."""
        size = torch.maximum(point.abs(), _LEAST_SIZE * self.unit)
        size = torch.where(point == 0, _SIZE_AT_ZERO * self.unit, size)
        return torch.where(self.in_logs, 1.0, size) if self.any_log else size

    def extent(self, point: Tensor) -> Tensor:
        """(..., free): the width of the bounds, or a generous one about ``point`` where they are infinite."""
        return torch.where(self.bounded, self.width, _OPEN_EXTENT * torch.maximum(self.magnitude(point), self.unit))

    def clamp(self, point: Tensor) -> Tensor:
        return point.clamp(self.lower, self.upper)

    def allows(self, point: Tensor) -> Tensor:
        """Mark the points (..., free) that are within the bounds and obey the constraints."""
        inside = (self.clamp(point) == point).all(-1)
        return inside if self.region is None else inside & self.region.allows(self.clamp(point))

    def confine(self, point: Tensor) -> Tensor:
        """Move points (..., free) to the nearest that the bounds and the constraints allow."""
        if self.region is None:
            return self.clamp(point)
        return self.region.project(self.clamp(point).reshape(-1, self.size), self.lower, self.upper).view(point.shape)

    def sample(self, spread: Callable[[int], Tensor], count: int) -> Tensor:
        """Return ``count`` allowed points, given that ``spread(n)`` places n of them evenly over the bounds."""
        return spread(count) if self.region is None else self.region.sample(spread, count)

    def bounds(self) -> dict[str, Any]:
        """Return the argument ``bounds`` that would make this box again."""
        return {name: _as_argument(entry) for name, entry in zip(self.names, self.entries, strict=True)}

    def record(self) -> Archive:
        """Return the start and the prior as plain data. The bounds are saved by :meth:`bounds`."""
        return {
            "theta0": None if self.start is None else self.report(self.start),
            "prior": None if self.prior is None else self.prior.record(),
        }

    def to_user(self, point: Tensor) -> Tensor:
        """Map points (..., free) to θ (..., q) in the user's units."""
        if self.any_log:
            point = torch.where(self.in_logs, torch.where(self.in_logs, point, 0.0).exp(), point)
        if self.size == len(self.names):
            return point
        return torch.where(self.low < self.high, point[..., self.source], self.low)

    def report(self, point: Tensor) -> Tensor:
        """Map points to θ as :meth:`to_user` does, but put a point that is on a bound exactly on it."""
        theta = self.to_user(point).clamp(self.low, self.high)
        if not self.any_log:
            return theta
        theta = torch.where((point <= self.lower)[..., self.source], self.low, theta)
        return torch.where((point >= self.upper)[..., self.source], self.high, theta)

    def free_values(self, point: Tensor) -> Tensor:
        """As :meth:`report`, for the free parameters alone: (..., free)."""
        return self.report(point)[..., self.free]

    def read(self, theta: Any) -> Tensor:
        """Read the user's θ, by name or position, as (..., q). A tensor keeps its graph."""
        values = arrange(self._as_entries(theta), self.names, "theta", by_position=not self.named)
        theta = self._as_tensor(np.array(values, dtype=float) if hasattr(values, "iloc") else values)
        self.to_point(theta)  # checks the shape
        return theta

    def _as_entries(self, theta: Any) -> Any:
        """Replace each tensor parameter in a dict by its entries."""
        if not isinstance(theta, Mapping):
            return theta
        entries = dict(theta)
        for name, places in positions_by_tensor(self.names).items():
            if places.ndim and name in entries:
                columns = self._as_tensor(entries.pop(name)).flatten(-places.ndim).unbind(-1)
                entries.update(zip([self.names[place] for place in places.flat], columns, strict=True))
        return entries

    def _as_tensor(self, values: Any) -> Tensor:
        """Convert as ``like`` does, but keep the graphs of any tensors in nested lists."""
        if isinstance(values, list | tuple) and not all(isinstance(value, Real) for value in values):
            return torch.stack(torch.broadcast_tensors(*map(self._as_tensor, values)))
        return convert(values, self.low) if isinstance(values, Tensor) else like(values, self.low)

    def to_point(self, theta: Tensor) -> Tensor:
        """Map θ (..., q) in the user's units to points (..., free)."""
        if theta.ndim == 0 or theta.shape[-1] != len(self.names):
            raise ValueError(
                f"theta must have shape (..., {len(self.names)}), one value for each entry of bounds, "
                f"not {tuple(theta.shape)}. A loss holds its measurements already, and takes no batch of data."
            )
        values = theta[..., self.free]
        return torch.where(self.in_logs, torch.where(self.in_logs, values, 1.0).log(), values)

    def stretch(self, point: Tensor) -> Tensor:
        """Return the derivative (..., free) of each free parameter in its coordinate of the point."""
        return torch.where(self.in_logs, torch.where(self.in_logs, point, 0.0).exp(), 1.0)

    def _finite_ends(self) -> tuple[Tensor, Tensor]:
        """Return the bounds with 0 in place of infinite ones, which would make gradients NaN."""
        return self.lower.nan_to_num(neginf=0.0), self.upper.nan_to_num(posinf=0.0)

    def from_raw(self, raw: Tensor) -> Tensor:
        """Map any real numbers (..., free) into the bounds, for unconstrained optimisers and samplers."""
        lower, upper = self._finite_ends()
        between = torch.lerp(lower, upper, raw.sigmoid())
        if self.is_finite:
            return between
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        distance = torch.where(has_lower ^ has_upper, raw, 0.0).exp() * self.unit
        beside = torch.where(has_lower, lower + distance, upper - distance)
        return torch.where(self.bounded, between, torch.where(has_lower | has_upper, beside, raw * self.unit))

    def to_raw(self, point: Tensor) -> Tensor:
        """The inverse of :meth:`from_raw`. It is infinite on a bound."""
        above, below = point - self.lower, self.upper - point
        beside = (torch.minimum(above, below) / self.unit).log()
        is_open = ~self.lower.isfinite() & ~self.upper.isfinite()
        return torch.where(self.bounded, above.log() - below.log(), torch.where(is_open, point / self.unit, beside))

    def log_slope(self, raw: Tensor) -> Tensor:
        """Return the log Jacobian of :meth:`from_raw`, log |d point / d raw| (..., free)."""
        between = self.width.nan_to_num(posinf=1.0).log() + logsigmoid(raw) + logsigmoid(-raw)
        has_one_bound = self.lower.isfinite() ^ self.upper.isfinite()
        return torch.where(self.bounded, between, self.unit.log() + raw * has_one_bound)

    def from_cube(self, unit: Tensor) -> Tensor:
        """Map the unit cube (..., free) to points, with 0 at each lower bound and 1 at each upper one.

        Along a parameter with an infinite bound, the cube's coordinate is the logistic function of :meth:`to_raw`.
        """
        between = torch.lerp(*self._finite_ends(), unit)
        if self.is_finite:
            return between
        return torch.where(self.bounded, between, self.from_raw(torch.where(self.bounded, 0.5, unit).logit()))

    def to_cube(self, point: Tensor) -> Tensor:
        """The inverse of :meth:`from_cube`."""
        return torch.where(self.bounded, (point - self.lower) / self.width, self.to_raw(point).sigmoid())

    def list_names(self, mask: Tensor) -> str:
        """List the names of the free parameters that ``mask`` marks."""
        return listed(list(itertools.compress(self.free_names, mask.tolist())))

    def describe(self, point: Tensor) -> str:
        """Write one point as ``name = value, ...``."""
        values = self.free_values(point).tolist()
        return ", ".join(f"{name} = {value:.5g}" for name, value in zip(self.free_names, values, strict=True))


def _as_argument(entry: Range) -> Any:
    if entry.low == entry.high:
        return entry.low
    return [entry.low, entry.high, "log"] if entry.logarithmic else [entry.low, entry.high]
