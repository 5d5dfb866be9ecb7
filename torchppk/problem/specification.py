"""The user's arguments, read and checked against each other once, before any simulator is run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import choose_device
from torchppk_emulators.shared.names import column_names, hint, reorder

from .integration import Domain, read_domain
from .measurements import Measurements, read_measurements
from .noise.reading import read_noise
from .observations import Observations
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .values import check_seed

__all__ = ["Specification", "as_list", "specify"]

_SPARE_POINTS = 2  # beyond one for each parameter: one for the noise and one for the discrepancy


@dataclass(frozen=True)
class Specification:
    """A problem without its simulator."""

    data: Measurements
    observations: Observations
    space: ParameterSpace
    domain: Domain
    quadrature: Quadrature
    """The user's rule, or the coarsest standard one."""
    seed: int


def as_list(simulator: Any) -> list[Any]:
    """The user's simulators, which give the responses in order."""
    return list(simulator) if isinstance(simulator, list | tuple) else [simulator]


def specify(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any,
    domain: Any,
    *,
    quadrature: Quadrature | str | None,
    noise: Any,
    scales: Any,
    seed: int,
    device: str | torch.device | None,
) -> Specification:
    """The arguments are those of ``calibrate``. An emulator's runs supply names, bounds and levels."""
    device = choose_device(device, x, y)
    seed = check_seed(seed)
    emulator = next((item for item in as_list(simulator) if isinstance(item, GPEmulator)), None)
    if emulator is not None:
        x, bounds = _order_controls(emulator, x), _complete_bounds(emulator, bounds)
    space = ParameterSpace(bounds, device)
    data = read_measurements(x, y, scales, device)
    observations = Observations(data, read_noise(noise, data))
    _check_enough(data, observations, space)
    runs = None
    if emulator is not None and data.controls:
        _check_shapes(emulator, data, space)
        runs = emulator.runs[:, : emulator.controls].to(device)
        if emulator.names and not data.named:
            data.controls, data.named = emulator.names[: emulator.controls], True
    region, rule = read_domain(domain, quadrature, data, seed, runs)
    return Specification(data, observations, space, region, rule, seed)


def _check_enough(data: Measurements, observations: Observations, space: ParameterSpace) -> None:
    needed = space.size + _SPARE_POINTS if data.controls else space.size
    if observations.count < needed:
        raise ValueError(
            f"Too few points: {space.size} free parameter(s) need at least {needed} measurements, "
            f"but y has {observations.count}."
        )


def _check_shapes(emulator: GPEmulator, data: Measurements, space: ParameterSpace) -> None:
    d, q = emulator.controls, emulator.runs.shape[1] - emulator.controls
    if (len(data.controls), len(space.names)) != (d, q):
        raise ValueError(
            f"The emulator has {d} control(s) and {q} parameter(s), but x has {len(data.controls)} column(s) "
            f"and bounds has {len(space.names)} entries."
        )


def _order_controls(emulator: GPEmulator, x: Any) -> Any:
    """``x`` with its columns in the emulator's order."""
    names = (emulator.names or [])[: emulator.controls]
    return reorder(x, names, "x") if set(names) & set(column_names(x) or ()) else x


def _complete_bounds(emulator: GPEmulator, bounds: Any) -> Any:
    """``bounds``, with the range of the runs for whatever it leaves out."""
    thetas = emulator.runs[:, emulator.controls :]
    ends = zip(thetas.amin(0).tolist(), thetas.amax(0).tolist(), strict=True)
    ranges = [(low, high) if low < high else low for low, high in ends]
    if not emulator.names:
        return ranges if bounds is None else bounds
    known = dict(zip(emulator.names[emulator.controls :], ranges, strict=True))
    if bounds is None:
        return known
    if not isinstance(bounds, Mapping):
        listed = hasattr(bounds, "__len__") and len(bounds) == len(known)
        return dict(zip(known, bounds, strict=True)) if listed else bounds
    if len(bounds) == len(known) and not set(bounds) & set(known):  # the user's own names, in the runs' order
        return bounds
    for name in bounds:
        if name not in known:
            raise ValueError(f"bounds names {name!r}, which the emulator does not have. {hint(name, known)}")
    return {**bounds, **{name: entry for name, entry in known.items() if name not in bounds}}
