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
from .formula import distance_on_nodes, landscape_of

__all__ = ["EstimatedL2Loss"]


class EstimatedL2Loss:
    """ζ̂ is the posterior mean of reality under the model's own priors."""

    def __init__(self, model: CalibrationModel, scan: Scan | None = None) -> None:
        """``scan`` may come from other nodes, since it only tells where to look."""
        self.model, self.problem, self.reality = model, model.problem, model.reality()
        self._scan = scan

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
        return landscape_of(self, self.expand, 2 * self.problem.at_nodes.width, self.model)

    @cached_property
    def scan(self) -> Scan:
        if self._scan is not None:
            return self._scan
        space, model = self.problem.space, self.model
        count = min(space.size, 4) * (128 if self.landscape.is_small else 32)
        return self.landscape.scan(scan_points(space, count, model.tuning.seed, held=model.pilot.point))

    def search(self) -> Minima:
        """The local minima, best first, from those of least squares and from a scan."""
        landscape = self.landscape
        found = landscape.search(self.model.pilot.contenders(self.problem), landscape.starts(self.scan))
        return follow_edge(landscape, working_minima(found))
