"""The box Θ. Inside the library θ is a *point*: the free parameters, in the coordinates of the search."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import like

from .values import plain, read_range

__all__ = ["ParameterSpace"]


class ParameterSpace(nn.Module):
    """``bounds`` holds, for each parameter, ``(low, high)``, ``(low, high, "log")`` or a fixed number."""

    low: Tensor
    high: Tensor
    logarithmic: Tensor
    free: Tensor
    source: Tensor

    def __init__(self, bounds: Any, device: torch.device) -> None:
        super().__init__()
        bounds = plain(bounds)
        self.named = isinstance(bounds, Mapping)
        if not self.named:
            if not isinstance(bounds, list | tuple):
                raise ValueError(f"bounds must be a dict or a list of (low, high) pairs, not {bounds!r}.")
            bounds = {f"theta{i + 1}": entry for i, entry in enumerate(bounds)}
        self.names = [str(name) for name in bounds]
        self.entries = [_read(plain(entry), f"bounds[{name!r}]") for name, entry in bounds.items()]
        free = [i for i, (low, high, _) in enumerate(self.entries) if low < high]
        if not free:
            raise ValueError("bounds leaves no parameter free. Give a (low, high) pair, as in [(0, 3)].")
        self.free_names = [self.names[i] for i in free]
        self.size = len(free)
        low, high, logarithmic = zip(*self.entries, strict=True)
        self.any_log = any(logarithmic)
        self.register_buffer("low", torch.tensor(low, dtype=torch.float64, device=device))
        self.register_buffer("high", like(high, self.low))
        self.register_buffer("logarithmic", torch.tensor(logarithmic, device=device))
        self.register_buffer("free", torch.tensor(free, device=device))
        source = [free.index(i) if i in free else 0 for i in range(len(low))]
        self.register_buffer("source", torch.tensor(source, device=device))

    def bounds(self) -> dict[str, Any]:
        """The argument that makes this space again."""
        return {
            name: low if low == high else [low, high, "log"] if log else [low, high]
            for name, (low, high, log) in zip(self.names, self.entries, strict=True)
        }

    def to_user(self, point: Tensor) -> Tensor:
        """Points (..., free) -> (..., q) in the user's units."""
        if self.size < len(self.names):
            point = point[..., self.source]
        theta = torch.lerp(self.low, self.high, point)
        if not self.any_log:
            return theta
        low, high = (torch.where(self.logarithmic, end, 1.0) for end in (self.low, self.high))
        return torch.where(self.logarithmic, low ** (1 - point) * high**point, theta)

    def report(self, point: Tensor) -> Tensor:
        """As :meth:`to_user`, with no rounding past a bound."""
        return self.to_user(point).clamp(self.low, self.high)

    def free_values(self, point: Tensor) -> Tensor:
        """As :meth:`report`, for the free parameters alone: (..., free)."""
        return self.report(point)[..., self.free]

    def to_point(self, theta: Tensor) -> Tensor:
        """(..., q) in the user's units -> (..., free)."""
        if theta.ndim == 0 or theta.shape[-1] != len(self.names):
            raise ValueError(
                f"theta must have shape (..., {len(self.names)}), one value for each entry of bounds, "
                f"not {tuple(theta.shape)}."
            )
        theta, low, high = (
            torch.where(self.logarithmic, torch.where(self.logarithmic, item, 1.0).log(), item)[..., self.free]
            for item in (theta, self.low, self.high)
        )
        return (theta - low) / (high - low)

    def from_cube(self, unit: Tensor) -> Tensor:
        """The points at these places (..., free) between the bounds, from 0 at the lower to 1 at the upper."""
        return unit

    def to_cube(self, point: Tensor) -> Tensor:
        """The inverse of :meth:`from_cube`."""
        return point

    def describe(self, point: Tensor) -> str:
        """One point, as ``name = value, ...``."""
        values = self.free_values(point).tolist()
        return ", ".join(f"{name} = {value:.5g}" for name, value in zip(self.free_names, values, strict=True))


def _read(entry: Any, label: str) -> tuple[float, float, bool]:
    listed = isinstance(entry, list | tuple)
    log = listed and len(entry) == 3 and entry[2] == "log"
    low, high = read_range(entry[:2] if log else entry, label, '(low, high), (low, high, "log") or a number')
    if listed and low == high:
        raise ValueError(f"{label} has equal ends. To hold the parameter fixed, give the number {low:g} alone.")
    if log and low <= 0:
        raise ValueError(f"{label} is on a log scale, so its lower end must be above 0, not {low:g}.")
    return low, high, log
