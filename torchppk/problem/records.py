"""A problem as plain data, and back."""

from __future__ import annotations

from typing import Any

from torchppk_emulators.records import restore_emulator
from torchppk_emulators.shared.archive import Archive

from .integration import restore_domain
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
        **data.record(),
        "noise": problem.observations.record(),
        "domain": problem.domain.record(),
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
    data = Measurements.restore(saved)
    if needs_simulator(saved):
        functions = as_list(function)
    else:
        functions = [restore_emulator(emulator) for emulator in saved["emulators"]]
    simulator = Simulator(functions, space, saved["sample"], data.scale, data.controls)
    simulator.differentiator.restore(saved["derivatives"])
    domain = restore_domain(saved.get("domain") or {"boxes": [saved["axes"]], "combinations": None, "notes": {}})
    observations = Observations.restore(saved["noise"], data)
    return Problem(simulator, data, observations, domain, restore_rule(saved["quadrature"]))
