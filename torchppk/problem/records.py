"""A problem as plain data, and back."""

from __future__ import annotations

from typing import Any

from torchppk_emulators.records import restore_emulator
from torchppk_emulators.shared.archive import Archive

from .domain import Axis
from .integration import Domain
from .measurements import Measurements
from .observations import Observations
from .parameters import ParameterSpace
from .problem import Problem
from .quadrature import Quadrature
from .simulator.simulator import Simulator
from .specification import as_list

__all__ = ["needs_simulator", "record_problem", "record_rule", "restore_problem", "restore_rule"]


def record_rule(rule: Quadrature) -> Archive:
    return {"nodes": rule.nodes, "weights": rule.weights}


def restore_rule(saved: Archive) -> Quadrature:
    return Quadrature(saved["nodes"], saved["weights"])


def record_problem(problem: Problem) -> Archive:
    data, simulator = problem.data, problem.simulator
    return {
        "data": {"x": data.x, "y": data.y, "scales": data.scale},
        "controls": data.controls,
        "responses": data.names,
        "named": data.named,
        "scale_given": data.scale_given,
        "noise": problem.observations.record(),
        "axes": problem.domain.axes,
        "quadrature": record_rule(problem.quadrature),
        "emulators": [caller.record() for caller in simulator.callers],
        "sample": simulator.sample,
        "derivatives": simulator.differentiator.record(),
    }


def needs_simulator(saved: Archive) -> bool:
    """Whether the user must give their own function back."""
    return None in saved["emulators"]


def restore_problem(saved: Archive, space: ParameterSpace, function: Any) -> Problem:
    """Fields that version 1 lacks are optional."""
    table = saved["data"]
    data = Measurements(table["x"], table["y"], table["scales"], saved["controls"], saved["responses"], saved["named"])
    data.scale_given = saved.get("scale_given", False)
    if needs_simulator(saved):
        functions = as_list(function)
    else:
        functions = [restore_emulator(emulator) for emulator in saved["emulators"]]
    simulator = Simulator(functions, space, saved["sample"], data.scale, data.controls)
    simulator.differentiator.restore(saved["derivatives"])
    domain = Domain([Axis(low, high, tuple(levels)) for low, high, levels in saved["axes"]])
    observations = Observations.restore(saved["noise"], data)
    return Problem(simulator, data, observations, domain, restore_rule(saved["quadrature"]))
