"""A calibration problem: the simulator, the measurements, Θ, and Ω with its inner product."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .integration import Domain
from .measurements import Measurements
from .observations import Observations
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .rows import thin
from .simulator.simulator import Simulator
from .specification import Specification, as_list

__all__ = ["Problem", "pose"]

_SKETCH_SIZE = 1024  # measurements of each response that are enough to tell where the basins are
_SKETCH_GAIN = 4  # a sketch is searched as well as the whole, so it pays only if it is this much smaller
_TRIAL_SETTINGS = 24  # from the data, and as many from the nodes, on which a simulator is first tried


class Problem(nn.Module):
    """Functions on the domain are (..., N, k): values on the N nodes, in units of each response's scale."""

    weights: Tensor
    """(N, k): each node's weight in each response's mean."""

    def __init__(
        self, simulator: Simulator, data: Measurements, observations: Observations, domain: Domain, rule: Quadrature
    ) -> None:
        super().__init__()
        self.simulator, self.data, self.observations, self.domain = simulator, data, observations, domain
        self.quadrature = rule.to(data.x)
        self.register_buffer("weights", domain.weights(self.quadrature, len(data.names)))
        self.at_data = simulator.at(data.settings)
        self.at_nodes = simulator.at(self.quadrature.nodes)
        self.at_both = simulator.at(torch.cat([data.settings, self.quadrature.nodes]))
        """At the settings and then the nodes, in one call."""

    @property
    def space(self) -> ParameterSpace:
        return self.simulator.space

    def on(self, rule: Quadrature) -> Problem:
        """The same problem on other nodes."""
        return Problem(self.simulator, self.data, self.observations, self.domain, rule)

    def observing(self, observations: Observations) -> Problem:
        """The same problem under other noise."""
        return Problem(self.simulator, self.data, observations, self.domain, self.quadrature)

    def sketch(self) -> Problem | None:
        """If the data are many, the problem on a share of them."""
        if len(self.data.settings) <= _SKETCH_GAIN * _SKETCH_SIZE * len(self.data.names):
            return None
        rows = self.data.sample_rows(_SKETCH_SIZE)
        data = self.data.subset(rows)
        return Problem(self.simulator, data, self.observations.subset(data, rows), self.domain, self.quadrature)

    def settings_of(self, response: int) -> Tensor:
        """(n, d): the settings at which ``response`` was measured, and the nodes on which it is judged."""
        measured = self.data.settings[self.observations.responses[response].rows]
        return torch.cat([measured, self.quadrature.nodes[self.weights[:, response] > 0]])

    def squared_norm(self, functions: Tensor) -> Tensor:
        """‖f‖² over the domain, summed over responses: (..., N, k) -> (...)."""
        return functions.square().flatten(-2) @ self.weights.flatten()

    def gram(self, jacobian: Tensor) -> Tensor:
        """E = ⟨g, gᵀ⟩: (..., N, k, q) -> (..., q, q)."""
        weighted = jacobian * self.weights[..., None]
        return weighted.flatten(-3, -2).mT @ jacobian.flatten(-3, -2)

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on what was assumed for the user."""
        return self.data.remarks() | self.domain.notes | self.observations.remarks() | self.simulator.remarks()


def pose(specification: Specification, simulator: Any) -> Problem:
    """Try the user's ``simulator``, and join it to the rest of the problem."""
    data, rule = specification.data, specification.quadrature
    sample = torch.cat([thin(data.settings, _TRIAL_SETTINGS), thin(rule.nodes, _TRIAL_SETTINGS)])
    wrapped = Simulator(as_list(simulator), specification.space, sample, data.scale, data.controls)
    return Problem(wrapped, data, specification.observations, specification.domain, rule)
