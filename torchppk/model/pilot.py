"""θ₀: the least-squares estimate, searched globally."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema

from ..search.marquardt import QuadraticModel, sum_of_squares
from ..search.multistart import LocalSearch, Multistart
from ..search.objective import BoxObjective, follow_edge
from ..search.scan import Scan
from ..simulators.simulator import trial_points
from .posing import Problem
from .steps import STEPS, Steps, bridge_steps, find_steps

__all__ = ["Pilot", "find_pilot", "improve_pilot", "refine_pilot", "residuals_and_slopes", "squared_error"]

_BETTER = 1e-3  # of the sum of squares: a gain that is more than a search's tolerance
_PROMISING = 12  # of the scan's best points: later losses look at these, where they cannot afford a scan of their own
_EVERY = 8  # of the trial points, of which 16 are enough to show that a simulator is constant

_PILOT = Schema("minima", "failed", "scanned", "promising", is_lucky="found_once")


class Pilot(nn.Module):
    """What the least-squares search found."""

    minima: Tensor
    """(B, q), best first."""
    failed: Tensor
    """(F, q): scanned points where the simulator failed."""
    promising: Tensor
    """(P, q): the scanned points that fitted best."""

    def __init__(
        self,
        minima: Tensor,
        failed: Tensor,
        scanned: int,
        steps: Steps | None = None,
        found_once: bool = False,
        promising: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.scanned = scanned
        self.found_once = found_once
        """Whether only one of the search's starts reached θ₀."""
        self.register_buffer("minima", minima)
        self.register_buffer("failed", failed)
        self.register_buffer("promising", minima if promising is None else promising, persistent=False)
        self.steps = steps or Steps.none(minima[0])

    @property
    def point(self) -> Tensor:
        """The least-squares estimate θ₀, (q,)."""
        return self.minima[0]

    def contenders(self, problem: Problem) -> Tensor:
        """Return the minima that another loss might prefer."""
        return squared_error(problem).contenders(self.minima)

    def at(self, minima: Tensor) -> Pilot:
        return Pilot(minima, self.failed, self.scanned, self.steps, self.found_once, self.promising)

    def record(self) -> Archive:
        return {**_PILOT.record(self), "steps": STEPS.record(self.steps)}

    @classmethod
    def restore(cls, saved: Archive) -> Pilot:
        steps = Steps(**STEPS.arguments(saved["steps"])) if "steps" in saved else None
        return cls(**_PILOT.arguments(saved), steps=steps)


def _standardise(problem: Problem, rows: Tensor) -> Tensor:
    """Whiten ``rows`` on the observations by the noise or, with no controls, their means by the problem's metric."""
    observations = problem.observations
    if problem.metric is None:
        return observations.standardise(rows)
    return problem.inner.whiten(torch.stack([part.mean(-1) for part in observations.split(rows)], -1)[..., None, :])


def _mean_square(problem: Problem, points: Tensor) -> Tensor:
    observations = problem.observations
    residuals = _standardise(problem, observations.residuals(problem.at_data(points)))
    return residuals.square().sum(-1) + observations.mean_scatter


def residuals_and_slopes(problem: Problem, points: Tensor, rough: bool = False) -> Tensor:
    """Stack the residuals and then the simulator's sensitivities (B, 1 + q, M), on the observations."""
    observations = problem.observations
    values, jacobian = problem.at_data.linearise(points, rough)
    return torch.cat([observations.residuals(values)[:, None], observations.pick(jacobian.permute(0, 3, 1, 2))], 1)


def _expand(problem: Problem, points: Tensor, rough: bool) -> QuadraticModel:
    observations = problem.observations
    rows = _standardise(problem, residuals_and_slopes(problem, points, rough))
    squares = sum_of_squares(rows[:, 0], rows[:, 1:])
    return squares._replace(value=squares.value + observations.mean_scatter)


def squared_error(problem: Problem, rough: bool = False) -> BoxObjective:
    """Return the mean squared residual in the metric of the noise, summed over the responses."""
    function, expand = partial(_mean_square, problem), partial(_expand, problem, rough=rough)
    width = 2 * problem.at_data.width
    return BoxObjective(function, expand, problem.space, width, problem.simulator.budget(width))


def refine_pilot(problem: Problem, pilot: Pilot) -> Pilot:
    """Find the minima of ``pilot`` again, for a problem that differs a little, such as in its noise."""
    objective = squared_error(problem).loosened(problem.observations.count, roughly=True)
    minima = follow_edge(objective, objective.minima(pilot.minima[: objective.budget.minima])).point
    return pilot.at(minima) if len(minima) else pilot


def improve_pilot(problem: Problem, pilot: Pilot, points: Tensor) -> Pilot:
    """Return ``pilot``, or a new one if any of ``points`` (B, q) fits the measurements better."""
    values = squared_error(problem).values(torch.cat([pilot.point[None], points]))
    better = points[values[1:] < (1 - _BETTER) * values[0]]
    return refine_pilot(problem, pilot.at(torch.cat([better, pilot.minima]))) if len(better) else pilot


def find_pilot(problem: Problem, seed: int, checks_derivatives: bool = True) -> Pilot:
    """Search for θ₀. Checking the derivatives may change how the simulator is differentiated from then on."""
    if sketch := problem.sketch():
        rough = find_pilot(sketch, seed, checks_derivatives)
        pilot = refine_pilot(problem, rough)
        if pilot is not rough:
            return pilot
    objective, simulator = squared_error(problem), problem.simulator
    kind = LocalSearch if simulator.search.is_local else Multistart
    multistart = kind(objective, squared_error(problem, rough=True), problem.observations.count, seed)
    scan = multistart.scan()
    starts = multistart.starts(scan)
    if problem.space.start is not None and objective.values(problem.space.start[None]).isfinite():
        starts = torch.cat([problem.space.start[None], starts])
    if not len(starts):
        raise ValueError(
            f"The simulator failed or returned NaN at the measured x for all {len(scan.points)} values of theta tried. "
            + ("" if problem.space.start is None else "It fails at theta0 too. ")
            + " ".join(adapter.failure or "" for adapter in simulator.adapters)
        )
    if checks_derivatives:
        minima = _search_and_check(problem, multistart, scan, starts[:1])
    else:
        minima = multistart.search(scan).point
    if (scan.values == scan.values[0]).all():
        _refuse_if_constant(problem, minima)
    minima, steps = find_steps(problem, objective, minima)
    # With infinite bounds the scan went where the user never asked, so failures there are no news. Nor is overflow.
    failed = scan.points[scan.values.isnan() & problem.space.is_finite]
    return Pilot(minima, failed, len(scan.points), steps, multistart.found_once, scan.best(_PROMISING))


def _refuse_if_constant(problem: Problem, minima: Tensor) -> None:
    """Raise a ValueError if the simulator gives the same at ``minima`` and all over Θ."""
    if len(minima) and problem.space.start is not None and not minima[0].equal(problem.space.start):
        return
    outputs = problem.at_data(torch.cat([minima, trial_points(problem.space)[::_EVERY]]))
    if (outputs == outputs[0]).all():
        raise ValueError(
            "The simulator's output does not depend on θ. A function must compute it from its second argument, and not "
            "from parameters that it holds or closes over. To calibrate a module's own parameters, give the module "
            "itself, with a forward(x), and with requires_grad=True on those parameters."
        )


def _search_and_check(problem: Problem, multistart: Multistart, scan: Scan, start: Tensor) -> Tensor:
    """Find the minima (B, q). The search is made again if it turns out to have had poor derivatives."""
    simulator = problem.simulator
    if not simulator.search.is_local:  # one descent is cheap to repeat, should the check at its end fail
        simulator.verify(start, settled=False)
    had_autograd = simulator.differentiator.uses_autograd
    minima = multistart.search(scan).point
    if not simulator.verify(minima[:1]):
        minima = multistart.search(scan).point if had_autograd else multistart.objective.minima(minima).point
    return multistart.search(scan).point if bridge_steps(problem, minima[0]) else minima
