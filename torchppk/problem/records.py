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
from .quadrature import Quadrature, UnlimitedQuadrature
from .simulator.arrangement import Arrangement, restore_arrangement
from .simulator.caller import Trials
from .simulator.callers import make_callers
from .simulator.simulator import Simulator, trial_points
from .trial import names_of

__all__ = ["needs_simulator", "record_problem", "record_rule", "restore_problem", "restore_rule"]


def record_rule(rule: Quadrature) -> Archive:
    return {"nodes": rule.nodes, "weights": rule.weights}


def restore_rule(saved: Archive) -> Quadrature:
    return UnlimitedQuadrature(saved["nodes"], saved["weights"])


def record_problem(problem: Problem) -> Archive:
    data, simulator = problem.data, problem.simulator
    return {
        **data.record(),
        "noise": problem.observations.record(),
        "domain": problem.domain.record(),
        "quadrature": record_rule(problem.quadrature),
        "metric": problem.metric,
        "emulators": [caller.record() for caller in simulator.callers],
        "sample": simulator.sample,
        "arrangement": simulator.arrangement.record(),
        "derivatives": simulator.differentiator.record(),
    }


def needs_simulator(saved: Archive) -> bool:
    """Whether the user must give their own function back."""
    return None in saved["emulators"]


def restore_problem(saved: Archive, space: ParameterSpace, function: Any) -> Problem:
    """Fields that version 1 lacks are optional."""
    data = Measurements.restore(saved)
    domain = restore_domain(saved.get("domain") or {"boxes": [saved["axes"]], "combinations": None, "notes": {}})
    if not needs_simulator(saved):
        function = [restore_emulator(emulator) for emulator in saved["emulators"]]
    sample = saved["sample"]
    arrangement = restore_arrangement(saved["arrangement"]) if "arrangement" in saved else Arrangement(sample[:1])
    thetas = space.to_user(trial_points(space))
    trials = Trials([arrangement.arrange(sample)[0]], space, thetas, gaps=bool(data.y.isnan().any()))
    callers = make_callers(function, trials, names_of(data, space), len(data.names))
    simulator = Simulator(callers, space, sample, data.scale, arrangement, domain.covers(sample))
    simulator.differentiator.restore(saved["derivatives"])
    observations = Observations.restore(saved["noise"], data)
    return Problem(simulator, data, observations, domain, restore_rule(saved["quadrature"]), saved.get("metric"))
