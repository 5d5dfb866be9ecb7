"""The user's arguments, read and checked against each other once, before any simulator is run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from torchppk_emulators.shared.arrays import choose_device

from .emulator_inputs import EmulatorInputs
from .extent import Extent
from .integration import Domain
from .measurements import Measurements
from .noise.reading import read_noise
from .observations import Observations
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .reading import read_measurements
from .simulator.callers import as_list
from .values import check_seed

__all__ = ["Specification", "specify"]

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
    extent: Extent


def specify(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any,
    domain: Any,
    *,
    theta0: Any = None,
    prior: Any = None,
    quadrature: Quadrature | str | None,
    noise: Any,
    scales: Any,
    seed: int,
    device: str | torch.device | None,
) -> Specification:
    """The arguments are those of ``calibrate``. An emulator's runs supply names, bounds and levels."""
    device = choose_device(device, x, y)
    seed = check_seed(seed)
    emulators = EmulatorInputs(as_list(simulator))
    space = ParameterSpace(emulators.complete_bounds(bounds), device, theta0, prior)
    data = read_measurements(emulators.order_controls(x), y, scales, device, emulators.codings())
    emulators.join(data, space)
    extent = Extent(domain, quadrature, seed, emulators.run_controls())
    extent.name_controls(data)
    observations = Observations(data, read_noise(noise, data))
    _check_enough(data, observations, space)
    return Specification(data, observations, space, *extent.read(data), seed, extent)


def _check_enough(data: Measurements, observations: Observations, space: ParameterSpace) -> None:
    needed = space.size + _SPARE_POINTS if data.controls else space.size
    if observations.count < needed:
        raise ValueError(
            f"Too few points: {space.size} free parameter(s) need at least {needed} measurements, "
            f"but y has {observations.count}."
        )
