"""Ω together with the way to integrate over it: the user's own rule, or standard rules that can be refined."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .domain import Axis, resolve_domain
from .measurements import Measurements
from .quadrature import Quadrature
from .rules import default_rule, uniform_box

__all__ = ["Domain", "read_domain"]


@dataclass(frozen=True)
class Domain:
    axes: list[Axis]
    kind: str | None = None
    """The kind of standard rule that the user asked for."""
    given: bool = False
    """Whether the rule is the user's own. It may then be checked on other nodes, but is never replaced."""
    seed: int = 0

    def finer(self, rule: Quadrature) -> Quadrature | None:
        """The next standard rule after ``rule``, if there is one."""
        if not rule.axes:
            return None
        return default_rule(rule.axes, self.kind, len(rule.nodes), self.seed)

    def weights(self, rule: Quadrature, responses: int) -> Tensor:
        """(N, k): each node's weight in each response's mean."""
        return rule.weights[:, None].repeat(1, responses)

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the domain was chosen."""
        return {}


def read_domain(
    domain: Any, quadrature: Quadrature | str | None, data: Measurements, seed: int, runs: Tensor | None
) -> tuple[Domain, Quadrature]:
    """Ω and the user's rule, or else the coarsest standard one. ``runs`` are an emulator's controls."""
    if not data.controls:
        if domain is not None or quadrature is not None:
            raise ValueError("With x=None there are no controls, so there is no domain or quadrature to give.")
        return Domain([], seed=seed), Quadrature(data.settings)
    _name_controls(data, domain)
    axes = resolve_domain(domain, data.x, data.controls, runs)
    if not isinstance(quadrature, Quadrature):
        coarsest = default_rule(axes, quadrature, 0, seed)
        assert coarsest is not None
        return Domain(axes, quadrature, seed=seed), coarsest.to(data.x.device)
    rule = _adopt(quadrature, data)
    if domain is None:
        axes = rule.axes or _box_around(rule.nodes)
    rule.axes = rule.axes or uniform_box(rule, None if domain is None else axes)
    return Domain(axes, given=True, seed=seed), rule


def _name_controls(data: Measurements, domain: Any) -> None:
    """Controls that have no names take them from the keys of ``domain``."""
    if data.named or not isinstance(domain, Mapping):
        return
    keys = [str(name) for name in domain]
    if len(keys) == len(data.controls) and not set(keys) & set(data.controls):
        data.controls, data.named = keys, True


def _box_around(nodes: Tensor) -> list[Axis]:
    ends = zip(nodes.amin(0).tolist(), nodes.amax(0).tolist(), strict=True)
    return [Axis(low, high, (low,) if low == high else ()) for low, high in ends]


def _adopt(quadrature: Quadrature, data: Measurements) -> Quadrature:
    """A private copy of the user's rule, with its columns in the order of x."""
    rule = copy.deepcopy(quadrature).to(data.x)
    if rule.nodes.shape[1] != len(data.controls):
        raise ValueError(f"The quadrature's nodes have {rule.nodes.shape[1]} column(s) but x has {len(data.controls)}.")
    if rule.columns and set(rule.columns) == set(data.controls):
        rule.nodes = rule.nodes[:, [rule.columns.index(name) for name in data.controls]]
    return rule
