"""The estimated L2 loss, ‖ζ̂ − yˢ(·, θ)‖², by which every method's result is judged."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..pilot.model import CalibrationModel
from ..search.edges import follow_edge
from ..search.landscape import Landscape, working_minima
from ..search.objective import Expansion
from ..search.scan import Scan, scan_points
from .formula import distance_on_nodes
from .prior_term import with_prior

__all__ = ["EstimatedL2Loss"]


class EstimatedL2Loss:
    """ζ̂ is the posterior mean of reality under the model's own priors."""

    def __init__(self, model: CalibrationModel) -> None:
        self.model, self.problem, self.reality = model, model.problem, model.reality()

    def discrepancy(self, points: Tensor) -> Tensor:
        """(B, q) -> (B, N, k)."""
        return self.reality.values - self.problem.at_nodes(points)

    def __call__(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.discrepancy(points))

    def expand(self, points: Tensor) -> Expansion:
        return distance_on_nodes(self.problem, self.reality.values, *self.problem.at_nodes.linearise(points))

    @property
    def landscape(self) -> Landscape:
        """With the term of any prior on θ."""
        problem = self.problem
        landscape = Landscape(self, self.expand, problem.space, 2 * problem.at_nodes.width, problem.simulator.batched)
        return with_prior(landscape, self.model)

    @cached_property
    def scan(self) -> Scan:
        space, model = self.problem.space, self.model
        count = min(space.size, 4) * (128 if self.landscape.cheap else 32)
        return self.landscape.scan(scan_points(space, count, model.tuning.seed, held=model.pilot.point))

    def search(self) -> Minima:
        """The local minima, best first, from those of least squares and from a scan."""
        landscape = self.landscape
        found = landscape.search(self.model.pilot.contenders(self.problem), landscape.starts(self.scan))
        return follow_edge(landscape, working_minima(found))
