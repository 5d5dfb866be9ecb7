"""The specimens' own calibration problems, which share one simulator and are evaluated together.

There are S specimens and q free parameters. A *point* is (S, q): each specimen's θ, in which the shared parameters are
the same in every row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.posing import Problem, adapt, build_problem, sample_settings
from ..model.reality import Tangent
from ..problem.noise.structures import NoiseStructure
from ..problem.parameters import ParameterSpace
from ..problem.specification import Specification
from ..simulators.budget import SearchOptions
from ..simulators.row_policies import RowPolicy
from ..simulators.simulator import Evaluator, Simulator, trial_points
from .labels import NEW, Specimens

__all__ = ["Cohort", "SideBySide", "split_specification"]


def split_specification(whole: Specification, specimens: Specimens, numbers: np.ndarray) -> list[Specification]:
    """Give each specimen its own rows and its own domain. All keep the scales of the whole."""
    data, stated = whole.data, whole.observations.stated
    if len(data.y) != len(numbers):
        raise ValueError(f"x has {len(numbers)} rows but y has {len(data.y)}. They need one for each measurement.")
    links_rows = stated.covariance is not None and stated.covariance.ndim == 4
    if stated.form != NoiseStructure() or stated.heavy_tails or links_rows:
        raise ValueError(
            "With per, the noise is even or of a known size, and independent between rows. Each specimen has a "
            "discrepancy of its own, which takes up any offset or drift, so leave other forms of noise out."
        )
    order = torch.as_tensor(np.argsort(numbers, kind="stable"), device=data.x.device)
    parts = []
    for label, rows in zip(specimens.labels, order.split(np.bincount(numbers).tolist()), strict=True):
        for name, is_absent in zip(data.names, data.y[rows].isnan().all(0).tolist(), strict=True):
            if is_absent:
                raise ValueError(f"{specimens.column} {label!r} has no measurement of {name}. Leave its rows out.")
        own = data.subset(rows)
        domain, rule = whole.extent.read(own)
        observations = whole.observations.subset(own, rows)
        parts.append(replace(whole, data=own, observations=observations, domain=domain, quadrature=rule))
    return parts


class SideBySide:
    """The simulator at each specimen's own settings. Outputs are padded with zeros to the most settings, n.

    Specimens with the same settings share a call. So do all the others, if the simulator can be mapped over x too.
    """

    def __init__(self, evaluators: Sequence[Evaluator]) -> None:
        self._evaluators, self.simulator = evaluators, evaluators[0].simulator
        self.sizes = [len(evaluator.place) for evaluator in evaluators]
        first: dict[tuple[bytes, ...], int] = {}
        self._alike = [first.setdefault(_settings_key(evaluator), i) for i, evaluator in enumerate(evaluators)]
        is_plain = all(type(each.simulator.row_policy) is RowPolicy and each.counted is None for each in evaluators)
        self._padded = None
        if is_plain and len(first) > 1:
            rows = torch.arange(max(self.sizes), device=self.simulator.scale.device)
            self._padded = torch.stack([each.x[each.place[rows.clamp(max=len(each.place) - 1)]] for each in evaluators])

    @property
    def width(self) -> int:
        """About how many numbers one θ leads to."""
        return max(evaluator.width for evaluator in self._evaluators)

    def outputs(self, specimens: list[int], points: Tensor) -> Tensor:
        """Return the outputs (b · B, n, k) at ``points`` (b · B, q), which hold B for each of ``specimens`` in turn."""
        points = points.unflatten(0, (len(specimens), -1))
        mapped = self._mapped(specimens, points)
        if mapped is not None:
            return mapped.flatten(0, 1)
        members: dict[int, list[int]] = {}
        for row, specimen in enumerate(specimens):
            members.setdefault(self._alike[specimen], []).append(row)
        parts, longest = [], max(self.sizes)
        for first, rows in members.items():
            outputs = self._evaluators[first].outputs(points[rows].flatten(0, 1))
            parts.append(pad(outputs, (0, 0, 0, longest - self.sizes[first])).unflatten(0, (len(rows), -1)))
        order = np.argsort([row for rows in members.values() for row in rows]).tolist()
        return torch.cat(parts)[order].flatten(0, 1)

    def _mapped(self, specimens: list[int], points: Tensor) -> Tensor | None:
        if self._padded is None:
            return None
        simulator, parts = self.simulator, []
        for adapter in simulator.adapters:
            part = adapter.at_each(self._padded[specimens], simulator.space.to_user(points))
            if part is None:
                self._padded = None
                return None
            parts.append(part)
        simulator.heartbeat()
        return torch.cat(parts, -1) / simulator.scale

    def tangents(self, specimens: list[int], points: Tensor, rough: bool = False) -> list[Tangent]:
        """Return the values and the Jacobian of each of ``specimens`` at its row of ``points``, without the padding."""
        simulator = self.simulator
        function = partial(self.outputs, specimens)
        values, jacobian = simulator.differentiator.linearise(function, simulator.space, points, rough=rough)
        jacobian = jacobian.nan_to_num(0.0, 0.0, 0.0)
        return [Tangent(values[i, : self.sizes[s]], jacobian[i, : self.sizes[s]]) for i, s in enumerate(specimens)]


def _settings_key(evaluator: Evaluator) -> tuple[bytes, ...]:
    parts = (evaluator.x, evaluator.place, evaluator.counted)
    return tuple(part.cpu().numpy().tobytes() for part in parts if part is not None)


class Cohort:
    """The ``problems`` of the ``specimens``. ``own`` holds the positions of the parameters that differ between them."""

    def __init__(self, specimens: Specimens, problems: list[Problem], own: list[int]) -> None:
        self.specimens, self.problems, self.own = specimens, problems, own
        self.everyone = list(range(len(problems)))
        self.by_size = sorted(self.everyone, key=lambda i: -len(problems[i].observations.rows))
        """The specimens, with those that were measured at the most settings first."""
        self.shared = [i for i in range(self.space.size) if i not in own]
        self.is_own = self.space.lower.new_tensor([i in own for i in range(self.space.size)]) > 0
        self.at_data = SideBySide([problem.at_data for problem in problems])
        self.at_both = SideBySide([problem.at_both for problem in problems])

    @classmethod
    def build(
        cls, specimens: Specimens, parts: list[Specification], own: list[int], function: Any, search: SearchOptions
    ) -> Cohort:
        """Try the simulator on the best-measured specimen. The others are probed only if that needed adapting."""
        fullest = max(parts, key=lambda part: len(part.observations.rows))
        model = build_problem(fullest, function, search)
        shared, problems = model.simulator, []
        needs_probing = type(shared.row_policy) is not RowPolicy or model.domain is not fullest.domain
        spare = model.space.to_user(trial_points(model.space))[1]
        for part in parts:
            simulator = shared
            part = replace(part, data=part.data.with_scale(model.data.scale))  # a complex output may have changed it
            part = replace(part, observations=part.observations.subset(part.data, torch.arange(len(part.data.x))))
            if needs_probing:
                part, row_policy = adapt(part, shared.adapters, spare)
                simulator = _serving(shared, sample_settings(part), row_policy)
            problems.append(Problem(simulator, part.data, part.observations, part.domain, part.quadrature))
        return cls(specimens, problems, own)

    @property
    def fullest(self) -> Problem:
        """The problem of the best-measured specimen, which stands for all in what they share."""
        return self.problems[self.by_size[0]]

    @property
    def space(self) -> ParameterSpace:
        return self.problems[0].space

    @property
    def controls(self) -> list[str]:
        """The names of the controls that the user gives."""
        data = self.fullest.data
        return data.controls[: len(data.controls) - data.numbered]

    def read_settings(self, x: Any) -> tuple[list[int], Tensor]:
        """Return the specimen of each row of ``x``, and the settings (n, d)."""
        numbers, rest = self.specimens.split(x, self.controls)
        data = self.fullest.data
        if not data.numbered:
            return numbers, data.read_settings(rest).detach() if data.controls else data.x.new_zeros(len(numbers), 0)
        settings = data.x.new_zeros(len(numbers), len(data.controls))
        for number in set(numbers):  # each specimen's rows are a series of their own
            rows = np.flatnonzero(np.equal(numbers, number)).tolist()
            settings[rows] = (data if number == NEW else self.problems[number].data).read_settings(rest.iloc[rows])
        return numbers, settings

    def measured_settings(self) -> pd.DataFrame:
        """Tabulate each specimen's measured settings, in the user's terms."""
        tables = []
        for label, problem in zip(self.specimens.labels, self.problems, strict=True):
            data = problem.data
            table = data.decode(data.x if data.numbered else data.settings).reindex(columns=self.controls)
            tables.append(table.reindex(range(max(len(table), 1))).assign(**{self.specimens.column: label}))
        return pd.concat(tables, ignore_index=True)


def _serving(shared: Simulator, sample: Tensor, row_policy: RowPolicy | None) -> Simulator:
    """Return the same simulator, with the rows arranged for another specimen."""
    simulator = Simulator(shared.adapters, shared.space, sample, shared.scale, row_policy, None, shared.search)
    simulator.differentiator = shared.differentiator
    return simulator
