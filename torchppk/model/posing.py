"""The calibration problem, which joins the simulator to the measurements, the bounds and the domain."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators.emulator import restore_emulator
from torchppk_emulators.shared.archive import Archive

from ..problem.axes import Axis, DomainBox, around
from ..problem.domain import Domain, DomainRequest, restore_domain
from ..problem.measurements import Measurements, default_scales
from ..problem.observations import Observations
from ..problem.parameters import ParameterSpace
from ..problem.placement import Placement
from ..problem.quadrature import Quadrature, UnlimitedQuadrature
from ..problem.rows import RowError, distinct_rows, find_rows, thin
from ..problem.specification import Specification
from ..simulators.adapters import complex_pairs, make_adapters
from ..simulators.budget import SearchOptions
from ..simulators.interface import Names, SimulatorAdapter, Trials
from ..simulators.row_policies import AnchoredRows, Probe, RowPolicy, WholeSeries, restore_row_policy
from ..simulators.simulator import Simulator, trial_points

__all__ = [
    "InnerProduct",
    "Problem",
    "build_problem",
    "needs_simulator",
    "record_problem",
    "record_rule",
    "restore_problem",
    "restore_rule",
]


class InnerProduct(nn.Module):
    """The sum over responses of a mean over the nodes, with ``weights`` (N, k)."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", weights)

    def weigh(self, functions: Tensor) -> Tensor:
        """Multiply by the weights, so that the plain sum of the weighted f times h is ⟨f, h⟩."""
        return functions * self.weights

    def whiten(self, functions: Tensor) -> Tensor:
        """Flatten ``functions`` (..., N, k) to vectors whose plain products are the inner ones."""
        return (functions * self.weights.sqrt()).flatten(-2)

    def flat_weights(self, before: int = 0, after: int = 0) -> Tensor:
        """Return the weights as ``orthonormalise`` takes them, with so many further points around the nodes."""
        return nn.functional.pad(self.weights, (0, 0, before, after)).flatten()


class Metric(InnerProduct):
    """The inner product with no controls. There is one node, and ``matrix`` (k, k) may link the responses."""

    matrix: Tensor
    root: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix.diagonal()[None].clone())
        self.register_buffer("matrix", matrix)
        self.register_buffer("root", torch.linalg.cholesky(matrix))

    def weigh(self, functions: Tensor) -> Tensor:
        return functions @ self.matrix

    def whiten(self, functions: Tensor) -> Tensor:
        return (functions @ self.root).flatten(-2)

    def flat_weights(self, before: int = 0, after: int = 0) -> Tensor:
        k = len(self.matrix)
        return nn.functional.pad(self.matrix, (k * before, k * after) * 2)


_SAMPLE = 24  # settings from the data, and as many from the nodes, on which a simulator is first tried


def names_of(data: Measurements, space: ParameterSpace) -> Names:
    visible = len(data.controls) - data.numbered
    responses = data.names if data.responses_named else ()
    return Names(data.controls[:visible], space.names, responses, data.codings[:visible], data.parts)


def sample_settings(specification: Specification) -> Tensor:
    """Choose a few distinct rows of the data and of the nodes, in rising order."""
    settings, nodes = specification.data.settings, specification.quadrature.nodes
    return distinct_rows(torch.cat([thin(settings, _SAMPLE), thin(nodes, _SAMPLE)]))[0]


def trial_tables(specification: Specification) -> list[Tensor]:
    """List the settings to try a function on: a sample of the domain, then the measured rows sorted and as given."""
    x = specification.data.x
    if not x.shape[1]:
        return [x[:1]]
    if specification.extent.is_measured:
        return [x]
    in_order = distinct_rows(x)[0]
    return [sample_settings(specification), in_order] + ([] if in_order.equal(x) else [x])


def share_scales(specification: Specification, adapters: Sequence[SimulatorAdapter]) -> Specification:
    """Two real columns of y get one scale if the functions show them to be the parts of a complex response."""
    data, pairs = specification.data, complex_pairs(adapters)
    if not pairs or data.parts.pairs or data.scale_given:
        return specification
    return _reread(specification, data.with_scale(default_scales(data.y, pairs)), specification.extent)


def adapt(
    specification: Specification, adapters: Sequence[SimulatorAdapter], spare: Tensor
) -> tuple[Specification, RowPolicy | None]:
    """Adapt the problem to what the functions can serve, and choose how to arrange rows that depend on each other.

    ``spare`` is a θ to try besides the one at which each function is known to work.
    """
    data = specification.data
    if not data.controls or all(adapter.works_at is None for adapter in adapters):
        return specification, None
    probe = Probe(adapters, spare, data.scale, data.x)
    if specification.extent.is_measured:
        return _as_series(specification, probe)
    if not probe.rows_interact():
        return _with_steps(specification, probe, None), None
    anchored = probe.anchoring()
    if anchored is not None:
        stepped = _with_steps(specification, probe, anchored)
        if probe.admits(anchored, stepped.quadrature.nodes):
            return stepped, anchored
    return _as_series(specification, probe)


def _reread(specification: Specification, data: Measurements, extent: DomainRequest) -> Specification:
    """Read the noise and the domain again, for ``data`` that have the same rows as before."""
    every_row = torch.arange(len(data.x), device=data.x.device)
    observations = specification.observations.subset(data, every_row)
    domain, rule = extent.read(data)
    return replace(specification, data=data, observations=observations, domain=domain, quadrature=rule)


def _with_steps(specification: Specification, probe: Probe, anchored: AnchoredRows | None) -> Specification:
    """Make levels of any whole numbers between which the functions are flat."""
    data, extent = specification.data, specification.extent
    if isinstance(extent.quadrature, Quadrature):
        return specification
    continuous = [i for i, axis in enumerate(specification.domain.axes) if not axis.levels]
    stepped = [i for i in continuous if probe.is_stepped(i, anchored)]
    if not stepped:
        return specification
    changed = _reread(specification, data.with_levels(stepped), extent)
    names = [data.controls[i] for i in stepped if changed.domain.axes[i].levels]
    if not names:  # the user's own range holds more than the measured codes
        return specification
    notes = {**changed.domain.notes, "levels": f"{', '.join(names)}: the simulator has nothing between whole numbers"}
    return replace(changed, domain=replace(changed.domain, notes=notes))


def _as_series(specification: Specification, probe: Probe) -> tuple[Specification, WholeSeries]:
    data, extent = specification.data, specification.extent
    if data.incomplete:
        raise RowError(
            f"The simulator is given x whole, but {data.incomplete} row(s) lack a control. Fill them in, and mask y "
            "there if it should not count."
        )
    numbered = probe.tells_repeats_apart()
    if not (extent.is_default or extent.is_measured):
        if numbered or (find_rows(specification.quadrature.nodes, data.x) < 0).any():
            raise RowError(
                "The simulator's rows depend on each other, and the rows of this domain would change its values at "
                'the measured ones. Leave the domain out, or give domain="measured".'
            )
        return specification, WholeSeries(data.x, detected=True)
    if numbered:
        data = data.with_row_numbers()
    measured = _reread(specification, data, DomainRequest("measured", None, extent.seed))
    return measured, WholeSeries(data.x, numbered, detected=not extent.is_measured)


_SKETCH_SIZE = 1024  # measurements of each response that are enough to tell where the basins are
_SKETCH_GAIN = 4  # a sketch is searched as well as the whole, so it pays only if it is this much smaller


class Problem(nn.Module):
    """A calibration problem. Its functions are values (..., N, k) on the nodes, in units of each response's scale."""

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
        self.at_data = simulator.at(data.settings, data.measured() if len(domain.boxes) > 1 else None)
        self._set_nodes(rule, metric)

    def _set_nodes(self, rule: Quadrature, metric: Tensor | None) -> Problem:
        data, measured = self.data, self.at_data.counted
        self.quadrature = rule.to(data.x)
        weights = self.domain.weights(self.quadrature, len(data.names))
        self.inner = InnerProduct(weights) if metric is None else Metric(metric)
        judged = either = None
        if measured is not None:  # a response need not exist outside its own domain
            judged = self.weights > 0
            either = torch.cat([measured, judged])
        self.at_nodes = self.simulator.at(self.quadrature.nodes, judged)
        self.at_both = self.simulator.at(torch.cat([data.settings, self.quadrature.nodes]), either)
        """The simulator at the settings and then the nodes, in one call."""
        return self

    def _with(self, **parts: nn.Module) -> Problem:
        """Return a copy that shares all its other ``parts``, since many rows are slow to arrange and large to keep."""
        other = copy.copy(self)
        other._modules = self._modules | parts
        return other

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
        return self._with()._set_nodes(self.quadrature, metric)

    def on(self, rule: Quadrature) -> Problem:
        """The same problem on other nodes."""
        return self._with()._set_nodes(rule, self.metric)

    def observing(self, observations: Observations) -> Problem:
        """The same problem under other noise."""
        return self._with(observations=observations)

    def sketch(self) -> Problem | None:
        """Return the problem on a sample of the data, or None if they are few."""
        if len(self.data.settings) <= _SKETCH_GAIN * _SKETCH_SIZE * len(self.data.names):
            return None
        rows = self.data.sample_rows(_SKETCH_SIZE)
        data = self.data.subset(rows)
        domain, rule = self.domain.for_share(data, self.quadrature)
        return Problem(self.simulator, data, self.observations.subset(data, rows), domain, rule)

    def settings_of(self, response: int) -> Tensor:
        """Return the settings (n, d) at which ``response`` was measured, and the nodes on which it is judged."""
        measured = self.data.settings[self.observations.responses[response].rows]
        return torch.cat([measured, self.quadrature.nodes[self.weights[:, response] > 0]])

    def span(self, response: int | None = None) -> DomainBox:
        """Return the box that the measurements and the domain cover together, for one response or for all."""
        box, settings = self.domain.axes, self.data.settings
        if response is not None:
            box, settings = self.domain.axes_of(response), settings[self.observations.responses[response].rows]
        measured = [Axis.around(column, bool(axis.levels)) for column, axis in zip(settings.T, box, strict=True)]
        return around([box, measured])

    def squared_norm(self, functions: Tensor) -> Tensor:
        """Compute ‖f‖² over the domain, summed over the responses, for ``functions`` (..., N, k)."""
        return (self.inner.weigh(functions) * functions).sum((-2, -1))

    def gram(self, jacobian: Tensor) -> Tensor:
        """Compute E = ⟨g, gᵀ⟩ (..., q, q) from the ``jacobian`` g (..., N, k, q)."""
        rows = self.inner.whiten(jacobian.movedim(-1, -3))
        return rows @ rows.mT

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on what was assumed for the user."""
        return self.data.remarks() | self._complex_remark() | self.domain.notes | self.simulator.remarks()

    def _complex_remark(self) -> dict[str, str]:
        names, scale = self.data.names, self.data.scale.tolist()
        pairs = self.data.parts.pairs or complex_pairs(self.simulator.adapters)
        if not pairs:
            return {}
        text = f"{names[pairs[0]]} and {names[pairs[0] + 1]} are the real and imaginary parts of one response"
        if all(scale[real] == scale[real + 1] for real in pairs):
            text += ", on one scale"
        return {"complex": text if len(pairs) == 1 else f"{text}; likewise {len(pairs) - 1} more pair(s)"}


def build_problem(specification: Specification, simulator: Any, search: SearchOptions | None = None) -> Problem:
    """Try the user's ``simulator``, and join it to the rest of the problem."""
    data, space = specification.data, specification.space
    if search is not None and search.is_local and space.start is None:
        raise ValueError("search='local' needs theta0, the start that it is to trust.")
    thetas = space.to_user(trial_points(space))
    trials = Trials(trial_tables(specification), space, thetas, bool(data.y.isnan().any()), specification.placement)
    adapters = make_adapters(simulator, trials, names_of(data, space), len(data.names))
    adapted, row_policy = adapt(share_scales(specification, adapters), adapters, spare=thetas[1])
    sample = sample_settings(adapted)
    wrapped = Simulator(adapters, space, sample, adapted.data.scale, row_policy, adapted.domain.covers(sample), search)
    return Problem(wrapped, adapted.data, adapted.observations, adapted.domain, adapted.quadrature)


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
        "emulators": [adapter.record() for adapter in simulator.adapters],
        "sample": simulator.sample,
        "arrangement": simulator.row_policy.record(),
        "derivatives": simulator.differentiator.record(),
        "search": {"search": simulator.search.search, "iterations": simulator.search.iterations},
    }


def needs_simulator(saved: Archive) -> bool:
    """Whether the user must give their own function back."""
    return None in saved["emulators"]


def restore_problem(
    saved: Archive,
    space: ParameterSpace,
    function: Any,
    placement: Placement,
    adapters: Sequence[SimulatorAdapter] | None = None,
) -> Problem:
    """Invert :func:`record_problem`, perhaps with another problem's ``adapters``. Version 1 lacks some fields."""
    data = Measurements.restore(saved)
    domain = restore_domain(saved.get("domain") or {"boxes": [saved["axes"]], "combinations": None, "notes": {}})
    if not needs_simulator(saved):
        function = [restore_emulator(emulator) for emulator in saved["emulators"]]
    sample = saved["sample"]
    row_policy = restore_row_policy(saved["arrangement"]) if "arrangement" in saved else RowPolicy(sample[:1])
    thetas = space.to_user(trial_points(space))
    trials = Trials([row_policy.arrange(sample)[0]], space, thetas, bool(data.y.isnan().any()), placement)
    adapters = adapters or make_adapters(function, trials, names_of(data, space), len(data.names))
    search = SearchOptions(**saved.get("search", {}))
    simulator = Simulator(adapters, space, sample, data.scale, row_policy, domain.covers(sample), search)
    simulator.differentiator.restore(saved["derivatives"])
    observations = Observations.restore(saved["noise"], data)
    return Problem(simulator, data, observations, domain, restore_rule(saved["quadrature"]), saved.get("metric"))
