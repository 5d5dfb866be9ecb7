"""The arguments of a calibration, read and checked against each other before any simulator is run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import choose_device
from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import fold, labels, match_keys, positions, reorder

from .domain import Domain, DomainRequest, RunControls
from .measurements import Measurements, read_measurements
from .noise.declaration import read_noise
from .observations import Observations
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .values import check_seed, plain

__all__ = ["Specification", "as_list", "parse_arguments"]


def as_list(simulator: Any) -> list[Any]:
    """The user's simulators: one, or a list or dict with one for each response."""
    if isinstance(simulator, Mapping):
        return list(simulator.values())
    return list(simulator) if isinstance(simulator, list | tuple) else [simulator]


class EmulatorInputs:
    """The emulators among the user's simulators, of which there may be none.

    If they all have names, the problem has every input that any of them has. Otherwise they share them by position.
    """

    def __init__(self, simulators: Sequence[Any]) -> None:
        self.emulators = [item for item in simulators if isinstance(item, GPEmulator)]
        self.controls = _every_name([emulator.control_names for emulator in self.emulators])
        self.parameters = _every_name([emulator.parameter_names for emulator in self.emulators])

    def _control_places(self, emulator: GPEmulator) -> list[int]:
        return positions(self.controls, emulator.control_names, "The emulators", emulator.controls)

    def order_controls(self, x: Any) -> Any:
        """``x`` with the emulators' columns, in their order."""
        if not self.controls or labels(x) is None:
            return x
        return reorder(x, self.controls, "x", by_position=True)

    def codings(self) -> list[Coding] | None:
        """Labels and dates must become the same numbers in the measurements as in the runs."""
        found: dict[int, Coding] = {}
        for emulator in self.emulators:
            codings = emulator.codings or [Coding()] * emulator.controls
            for place, coding in zip(self._control_places(emulator), codings, strict=True):
                first = found.setdefault(place, coding)
                if first.meaning() != coding.meaning():
                    raise ValueError(
                        f"The emulators read a control differently: {first.meaning() or 'as numbers'} against "
                        f"{coding.meaning() or 'as numbers'}. Fit them to the same levels, or to plain numbers."
                    )
        return [found[place] for place in sorted(found)] or None

    def complete_bounds(self, bounds: Any) -> Any:
        """``bounds``, with the range of the runs for whatever it leaves out."""
        if not self.emulators:
            return bounds
        bounds, ranges = plain(bounds), self._parameter_ranges()
        if not self.parameters:
            return ranges if bounds is None else bounds
        known = dict(zip(self.parameters, ranges, strict=True))
        if bounds is None:
            return known
        if not isinstance(bounds, Mapping):
            is_whole = isinstance(bounds, list | tuple) and len(bounds) == len(known)
            return dict(zip(known, bounds, strict=True)) if is_whole else bounds
        if len(bounds) == len(known) and not {fold(key) for key in bounds} & {fold(name) for name in known}:
            return bounds  # the user's own names, in the runs' order
        given = match_keys(bounds, self.parameters, "bounds", "a parameter of the emulator")
        return {**bounds, **{name: entry for name, entry in known.items() if name not in given}}

    def _parameter_ranges(self) -> list[Any]:
        """What the runs of all the emulators cover. A parameter that was never varied is fixed."""
        ends: dict[int, tuple[float, float]] = {}
        for emulator in self.emulators:
            ranges = emulator.parameter_ranges.tolist()
            places = positions(self.parameters, emulator.parameter_names, "The emulators", len(ranges))
            for place, (low, high) in zip(places, ranges, strict=True):
                former_low, former_high = ends.setdefault(place, (low, high))
                if max(low, former_low) < min(high, former_high):
                    ends[place] = max(low, former_low), min(high, former_high)
        return [(low, high) if low < high else low for _, (low, high) in sorted(ends.items())]

    def join(self, data: Measurements, space: ParameterSpace) -> None:
        """Check that the problem has the emulators' inputs, and give their names to controls that have none."""
        for emulator in self.emulators:
            d = len(self.controls) or emulator.controls
            q = len(self.parameters) or len(emulator.parameter_ranges)
            if (len(data.controls), len(space.names)) != (d, q):
                raise ValueError(
                    f"The emulator has {d} control(s) and {q} parameter(s), but x has {len(data.controls)} column(s) "
                    f"and bounds has {len(space.names)} entries."
                )
        if self.controls and not data.named:
            data.controls, data.named = list(self.controls), True

    def run_controls(self) -> list[RunControls]:
        blocks = []
        for emulator in self.emulators:
            places = self._control_places(emulator)
            in_runs = emulator.run_columns, emulator.run_controls
            along_grid = emulator.along_columns, emulator.grid
            for columns, values in (in_runs, along_grid):
                if columns and values is not None:
                    in_problem = [places[column] for column in columns]
                    blocks.append(RunControls(in_problem, values.cpu().numpy(), emulator.outputs.numel()))
        return blocks


def _every_name(lists: Sequence[list[str] | None]) -> list[str]:
    """In the order first met. Only the first list counts unless all are there."""
    if None in lists:
        return list(lists[0] or [])
    every: list[str] = []
    for names in lists:
        met = {fold(name) for name in every}
        every += [name for name in names or () if fold(name) not in met]
    return every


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
    extent: DomainRequest


def parse_arguments(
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
    extent = DomainRequest(domain, quadrature, seed, emulators.run_controls())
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
