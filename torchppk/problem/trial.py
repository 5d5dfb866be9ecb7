"""Trying the user's functions, and adapting the domain to what they turn out to do with the rows of x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .extent import Extent
from .measurements import Measurements
from .parameters import ParameterSpace
from .quadrature import Quadrature
from .reading import default_scales
from .rows import RowError, distinct_rows, find_rows, thin
from .simulator.arrangement import Anchored, Arrangement, Series
from .simulator.caller import Caller, Names
from .simulator.callers import complex_pairs
from .simulator.probing import Probe
from .specification import Specification

__all__ = ["adapt", "names_of", "sample_settings", "share_scales", "trial_tables"]

_SAMPLE = 24  # settings from the data, and as many from the nodes, on which a simulator is first tried


def names_of(data: Measurements, space: ParameterSpace) -> Names:
    visible = len(data.controls) - data.numbered
    responses = data.names if data.responses_named else ()
    return Names(data.controls[:visible], space.names, responses, data.codings[:visible], data.parts)


def sample_settings(specification: Specification) -> Tensor:
    """A few distinct rows, in rising order."""
    settings, nodes = specification.data.settings, specification.quadrature.nodes
    return distinct_rows(torch.cat([thin(settings, _SAMPLE), thin(nodes, _SAMPLE)]))[0]


def trial_tables(specification: Specification) -> list[Tensor]:
    """A sample of the domain. Failing that, a function may take the measured rows sorted, or only as they stand."""
    x = specification.data.x
    if not x.shape[1]:
        return [x[:1]]
    if specification.extent.is_measured:
        return [x]
    in_order = distinct_rows(x)[0]
    return [sample_settings(specification), in_order] + ([] if in_order.equal(x) else [x])


def share_scales(specification: Specification, callers: Sequence[Caller]) -> Specification:
    """Two real columns of y get one scale if the functions show them to be the parts of a complex response."""
    data, pairs = specification.data, complex_pairs(callers)
    if not pairs or data.parts.pairs or data.scale_given:
        return specification
    return _reread(specification, data.with_scale(default_scales(data.y, pairs)), specification.extent)


def adapt(
    specification: Specification, callers: Sequence[Caller], spare: Tensor
) -> tuple[Specification, Arrangement | None]:
    """The problem as the functions can serve it, and how to arrange their rows if those depend on each other.

    ``spare`` is a θ to try besides the one at which each function is known to work.
    """
    data = specification.data
    if not data.controls or all(caller.works_at is None for caller in callers):
        return specification, None
    probe = Probe(callers, spare, data.scale, data.x)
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


def _reread(specification: Specification, data: Measurements, extent: Extent) -> Specification:
    """``data`` has the same rows as before."""
    every_row = torch.arange(len(data.x), device=data.x.device)
    observations = specification.observations.subset(data, every_row)
    domain, rule = extent.read(data)
    return replace(specification, data=data, observations=observations, domain=domain, quadrature=rule)


def _with_steps(specification: Specification, probe: Probe, anchored: Anchored | None) -> Specification:
    """Whole numbers between which the functions are flat become levels."""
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


def _as_series(specification: Specification, probe: Probe) -> tuple[Specification, Series]:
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
        return specification, Series(data.x, detected=True)
    if numbered:
        data = data.with_row_numbers()
    measured = _reread(specification, data, Extent("measured", None, extent.seed))
    return measured, Series(data.x, numbered, detected=not extent.is_measured)
