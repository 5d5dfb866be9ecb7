"""Ω together with the way to integrate over it: the user's own rule, standard rules, or the measured settings."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from .domain import Axis, Box, around
from .levels import Combinations
from .measurements import Measurements
from .overlay import members, overlay_rule
from .quadrature import Quadrature, UnlimitedQuadrature
from .rules import default_rule

__all__ = ["Domain", "MeasuredDomain", "restore_boxes", "restore_domain"]


@dataclass(frozen=True)
class Domain:
    boxes: list[Box]
    """One for each response, or one for all."""
    kind: str | None = None
    """The kind of standard rule that the user asked for."""
    given: bool = False
    """Whether the rule is fixed. It may then be checked on other nodes, but is never replaced."""
    seed: int = 0
    combinations: Combinations | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """Rows for the summary, on how the domain was chosen."""

    @property
    def axes(self) -> Box:
        """The box around every response's."""
        return around(self.boxes)

    @property
    def log(self) -> list[int]:
        """The positions of the controls that are on a log scale, which all the responses share."""
        return [i for i, axis in enumerate(self.boxes[0]) if axis.log]

    def axes_of(self, response: int) -> Box:
        return self.boxes[response % len(self.boxes)]

    def describe(self, data: Measurements) -> dict[str, str]:
        """Each control's axis, in the user's labels and dates."""
        parts = zip(data.controls, data.codings, self.axes, strict=True)
        return {name: axis.describe(coding.text) for name, coding, axis in parts}

    def standard_rule(self, above: int = 0) -> Quadrature | None:
        """The smallest with more than ``above`` nodes, if there is one."""
        boxes = [box for j, box in enumerate(self.boxes) if box not in self.boxes[:j]]
        if self.combinations is not None:
            boxes = [self.combinations.collapse(box) for box in boxes]
        if len(boxes) == 1:
            rule = default_rule(boxes[0], self.kind, above, self.seed)
        else:
            rule = overlay_rule(boxes, self.kind, above, self.seed)
        if rule is None or self.combinations is None:
            return rule
        return Quadrature(self.combinations.expand(rule.nodes.numpy()), rule.weights)

    def finer(self, rule: Quadrature) -> Quadrature | None:
        """The next standard rule after ``rule``, if there is one."""
        if not self.given:
            return self.standard_rule(len(rule.nodes))
        return default_rule(rule.axes, None, len(rule.nodes), self.seed) if rule.axes else None

    def for_share(self, data: Measurements, rule: Quadrature) -> tuple[Domain, Quadrature]:
        """The domain and the rule to go with ``data``, which are a share of the measurements."""
        return self, rule

    def covers(self, x: Tensor) -> Tensor | None:
        """(n, k): whether each setting counts for each response, or None if the responses share one domain."""
        if len(self.boxes) == 1:
            return None
        return torch.as_tensor(members(self.boxes, x.cpu().numpy()), device=x.device)

    def _counted(self, rule: Quadrature) -> Tensor | None:
        return self.covers(rule.nodes)

    def weights(self, rule: Quadrature, responses: int) -> Tensor:
        """(N, k): each node's weight in each response's mean."""
        counted = self._counted(rule)
        if counted is None:
            return rule.weights[:, None].repeat(1, responses)
        weights = rule.weights[:, None] * counted.to(rule.weights)
        if not weights.sum(0).all():
            raise ValueError("The quadrature has no node in the domain of one of the responses.")
        return weights / weights.sum(0)

    def record(self) -> Archive:
        return {"boxes": self.boxes, "combinations": self.combinations, "notes": self.notes}


@dataclass(frozen=True)
class MeasuredDomain(Domain):
    """Each response is judged at the settings where it was measured, which weigh the same."""

    given: bool = True
    measured: np.ndarray = field(default_factory=lambda: np.ones((0, 0), dtype=bool))
    """(N, k): whether each response was measured at each node."""

    def at(self, data: Measurements) -> tuple[Domain, Quadrature]:
        """The domain of these measurements, and the rule whose nodes are their settings."""
        return replace(self, measured=data.measured().cpu().numpy()), UnlimitedQuadrature(data.settings)

    def for_share(self, data: Measurements, rule: Quadrature) -> tuple[Domain, Quadrature]:
        return self.at(data)

    def _counted(self, rule: Quadrature) -> Tensor | None:
        if len(rule.nodes) != len(self.measured):  # nodes that the user gave later
            return super()._counted(rule)
        return like(self.measured, rule.weights)

    def record(self) -> Archive:
        return {**super().record(), "measured": torch.from_numpy(self.measured)}


def restore_boxes(saved: list[list[Any]]) -> list[Box]:
    """An axis that was saved without a scale is linear."""
    return [[Axis(low, high, tuple(levels), *scale) for low, high, levels, *scale in box] for box in saved]


def restore_domain(saved: Archive) -> Domain:
    """Its rule is saved too, and is not refined again."""
    boxes = restore_boxes(saved["boxes"])
    if "measured" in saved:
        return MeasuredDomain(boxes, notes=saved["notes"], measured=saved["measured"].cpu().numpy())
    combinations = saved["combinations"] and Combinations(*saved["combinations"])
    return Domain(boxes, given=True, combinations=combinations, notes=saved["notes"])
