"""A calibration problem: the simulator, the measurements, Θ, and Ω with its inner product."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .domain import Axis, Box, around
from .inner_product import InnerProduct, Metric
from .integration import Domain
from .measurements import Measurements
from .observations import Observations
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .simulator.caller import Trials
from .simulator.callers import complex_pairs, make_callers
from .simulator.simulator import Simulator, trial_points
from .specification import Specification
from .trial import adapt, names_of, sample_settings, share_scales, trial_tables

__all__ = ["Problem", "pose"]

_SKETCH_SIZE = 1024  # measurements of each response that are enough to tell where the basins are
_SKETCH_GAIN = 4  # a sketch is searched as well as the whole, so it pays only if it is this much smaller


class Problem(nn.Module):
    """Functions on the domain are (..., N, k): values on the N nodes, in units of each response's scale."""

    def __init__(
        self,
        simulator: Simulator,
        data: Measurements,
        observations: Observations,
        domain: Domain,
        rule: Quadrature,
        metric: Tensor | None = None,
    ) -> None:
        """``metric`` (k, k) is for a problem with no controls."""
        super().__init__()
        self.simulator, self.data, self.observations, self.domain = simulator, data, observations, domain
        self.quadrature = rule.to(data.x)
        self.inner: InnerProduct
        if metric is None:
            self.inner = InnerProduct(domain.weights(self.quadrature, len(data.names)))
        else:
            self.inner = Metric(metric)
        measured = judged = either = None
        if len(domain.boxes) > 1:  # a response need not exist outside its own domain
            measured, judged = data.measured(), self.weights > 0
            either = torch.cat([measured, judged])
        self.at_data = simulator.at(data.settings, measured)
        self.at_nodes = simulator.at(self.quadrature.nodes, judged)
        self.at_both = simulator.at(torch.cat([data.settings, self.quadrature.nodes]), either)
        """At the settings and then the nodes, in one call."""

    @property
    def space(self) -> ParameterSpace:
        return self.simulator.space

    @property
    def weights(self) -> Tensor:
        """(N, k): each node's weight in each response's mean."""
        return self.inner.weights

    @property
    def nodes_are_settings(self) -> bool:
        """Whether the simulator is judged at the measured values of its controls, and nowhere else."""
        return bool(self.data.controls) and self.quadrature.nodes.equal(self.data.settings)

    @property
    def metric(self) -> Tensor | None:
        return self.inner.matrix if isinstance(self.inner, Metric) else None

    def measured_by(self, metric: Tensor | None) -> Problem:
        """The same problem in another metric."""
        return Problem(self.simulator, self.data, self.observations, self.domain, self.quadrature, metric)

    def on(self, rule: Quadrature) -> Problem:
        """The same problem on other nodes."""
        return Problem(self.simulator, self.data, self.observations, self.domain, rule, self.metric)

    def observing(self, observations: Observations) -> Problem:
        """The same problem under other noise."""
        return Problem(self.simulator, self.data, observations, self.domain, self.quadrature, self.metric)

    def sketch(self) -> Problem | None:
        """If the data are many, the problem on a share of them."""
        if len(self.data.settings) <= _SKETCH_GAIN * _SKETCH_SIZE * len(self.data.names):
            return None
        rows = self.data.sample_rows(_SKETCH_SIZE)
        data = self.data.subset(rows)
        domain, rule = self.domain.for_share(data, self.quadrature)
        return Problem(self.simulator, data, self.observations.subset(data, rows), domain, rule)

    def settings_of(self, response: int) -> Tensor:
        """(n, d): the settings at which ``response`` was measured, and the nodes on which it is judged."""
        measured = self.data.settings[self.observations.responses[response].rows]
        return torch.cat([measured, self.quadrature.nodes[self.weights[:, response] > 0]])

    def span(self, response: int | None = None) -> Box:
        """What the measurements and the domain cover together, for one response or for all."""
        box, settings = self.domain.axes, self.data.settings
        if response is not None:
            box, settings = self.domain.axes_of(response), settings[self.observations.responses[response].rows]
        measured = [Axis.around(column, bool(axis.levels)) for column, axis in zip(settings.T, box, strict=True)]
        return around([box, measured])

    def squared_norm(self, functions: Tensor) -> Tensor:
        """‖f‖² over the domain, summed over responses: (..., N, k) -> (...)."""
        return (self.inner.weigh(functions) * functions).sum((-2, -1))

    def gram(self, jacobian: Tensor) -> Tensor:
        """E = ⟨g, gᵀ⟩: (..., N, k, q) -> (..., q, q)."""
        rows = self.inner.whiten(jacobian.movedim(-1, -3))
        return rows @ rows.mT

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on what was assumed for the user."""
        return self.data.remarks() | self._complex_remark() | self.domain.notes | self.simulator.remarks()

    def _complex_remark(self) -> dict[str, str]:
        names, scale = self.data.names, self.data.scale.tolist()
        pairs = self.data.parts.pairs or complex_pairs(self.simulator.callers)
        if not pairs:
            return {}
        text = f"{names[pairs[0]]} and {names[pairs[0] + 1]} are the real and imaginary parts of one response"
        if all(scale[real] == scale[real + 1] for real in pairs):
            text += ", on one scale"
        return {"complex": text if len(pairs) == 1 else f"{text}; likewise {len(pairs) - 1} more pair(s)"}


def pose(specification: Specification, simulator: Any) -> Problem:
    """Try the user's ``simulator``, and join it to the rest of the problem."""
    data, space = specification.data, specification.space
    thetas = space.to_user(trial_points(space))
    trials = Trials(trial_tables(specification), space, thetas, gaps=bool(data.y.isnan().any()))
    callers = make_callers(simulator, trials, names_of(data, space), len(data.names))
    adapted, arrangement = adapt(share_scales(specification, callers), callers, spare=thetas[1])
    sample = sample_settings(adapted)
    wrapped = Simulator(callers, space, sample, adapted.data.scale, arrangement, adapted.domain.covers(sample))
    return Problem(wrapped, adapted.data, adapted.observations, adapted.domain, adapted.quadrature)
