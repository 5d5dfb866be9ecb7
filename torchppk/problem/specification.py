"""Reads the arguments of a calibration, and checks them against each other before any simulator is run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import data_device
from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import fold, labels, match_keys, positions, reorder

from .domain import Domain, DomainRequest, RunControls
from .measurements import Measurements, read_measurements
from .noise.declaration import read_noise
from .observations import Observations
from .parameters import ParameterSpace
from .placement import Placement
from .quadrature import Quadrature
from .tensor_parameters import expand_tensors, with_own_parameters
from .values import check_seed, plain

__all__ = ["Specification", "as_list", "has_enough", "parse_arguments"]


def as_list(simulator: Any) -> list[Any]:
    """List the user's simulators. They may give a single one, or a list or dict with one for each response."""
    if isinstance(simulator, Mapping):
        return list(simulator.values())
    return list(simulator) if isinstance(simulator, list | tuple) else [simulator]


class EmulatorInputs:
    """Completes the arguments from any emulators among the simulators, whose runs imply names, bounds and levels.

    If every emulator names its inputs, the problem has each input that any of them has. Otherwise the emulators must
    take the same inputs in the same order.
    """

    def __init__(self, simulators: Sequence[Any]) -> None:
        self.emulators = [item for item in simulators if isinstance(item, GPEmulator)]
        self.controls = _every_name([emulator.control_names for emulator in self.emulators])
        self.parameters = _every_name([emulator.parameter_names for emulator in self.emulators])

    def _control_places(self, emulator: GPEmulator) -> list[int]:
        return positions(self.controls, emulator.control_names, "The emulators", emulator.controls)

    def order_controls(self, x: Any) -> Any:
        """If ``x`` names its columns, keep those that the emulators take, in the emulators' order."""
        if not self.controls or labels(x) is None:
            return x
        return reorder(x, self.controls, "x", by_position=True)

    def codings(self) -> list[Coding] | None:
        """Return how the runs code each control's labels or dates, since the measurements must be coded alike."""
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
        """Give each parameter that ``bounds`` leaves out the range that it has in the runs."""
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
            return bounds  # no name matches, so these are the user's own names, in the order of the runs
        given = match_keys(bounds, self.parameters, "bounds", "a parameter of the emulator")
        return {**bounds, **{name: entry for name, entry in known.items() if name not in given}}

    def _parameter_ranges(self) -> list[Any]:
        """Intersect the emulators' ranges of each parameter, where they overlap. One that never varied is fixed."""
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
        """List the values that the controls take in each emulator's runs and on its grid, which may show levels."""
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
    """Merge the lists of names, in order of first appearance. If any list is None, only the first is used."""
    if None in lists:
        return list(lists[0] or [])
    every: list[str] = []
    for names in lists:
        met = {fold(name) for name in every}
        every += [name for name in names or () if fold(name) not in met]
    return every


_SPARE_POINTS = 2  # the noise and the discrepancy each need a measurement, as each parameter does


@dataclass(frozen=True)
class Specification:
    """The checked arguments of a calibration, which are everything in a problem but its simulator."""

    data: Measurements
    observations: Observations
    space: ParameterSpace
    domain: Domain
    quadrature: Quadrature
    """This is the user's own rule, or else the coarsest standard one."""
    seed: int
    extent: DomainRequest
    """The domain as the user asked for it is kept, since trials of the simulator may change how it is read."""
    placement: Placement


def parse_arguments(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any,
    domain: Any,
    *,
    theta0: Any = None,
    prior: Any = None,
    constraints: Any = None,
    quadrature: Quadrature | str | None,
    noise: Any,
    scales: Any,
    seed: int,
    device: str | torch.device | None,
) -> Specification:
    """Read and check these arguments of ``calibrate``. An emulator's runs supply names, bounds and levels."""
    seed = check_seed(seed)
    emulators = EmulatorInputs(as_list(simulator))
    rows = max([_row_count(y), *(emulator.run_count for emulator in emulators.emulators)])
    placement = Placement.choose(data_device(device, x, y), rows)
    bounds, theta0 = expand_tensors(*with_own_parameters(simulator, x, emulators.complete_bounds(bounds), theta0))
    space = ParameterSpace(bounds, placement.algebra, theta0, prior, constraints)
    data = read_measurements(emulators.order_controls(x), y, scales, placement.algebra, emulators.codings())
    emulators.join(data, space)
    extent = DomainRequest(domain, quadrature, seed, emulators.run_controls())
    extent.name_controls(data)
    observations = Observations(data, read_noise(noise, data))
    specification = Specification(data, observations, space, *extent.read(data), seed, extent, placement)
    if not has_enough(specification):
        raise ValueError(
            f"Too few points: {space.size} free parameter(s) need at least {_needed(specification)} measurements, "
            f"but y has {observations.count}. Hold some fixed, or for a module's own, freeze them."
        )
    return specification


def _row_count(y: Any) -> int:
    """Count the rows of ``y``, or return 0 if it is malformed, which reading it will explain."""
    try:
        return len(next(iter(y.values())) if isinstance(y, Mapping) else y)
    except (TypeError, StopIteration):
        return 0


def _needed(specification: Specification) -> int:
    return specification.space.size + (_SPARE_POINTS if specification.data.controls else 0)


def has_enough(specification: Specification) -> bool:
    """Whether there are enough measurements to calibrate."""
    return specification.observations.count >= _needed(specification)
