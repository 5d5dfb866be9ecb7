"""The domain Ω over which θ* is the best fit: what the user asked for, and the defaults for the rest.

Ω is a box, perhaps another for each response, with a range or a set of levels for each control. By default it spans the
measured settings. It comes with a way to integrate: standard rules, the user's own rule, or the measured settings.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.codings import Labels, Times
from torchppk_emulators.shared.names import fold, match_keys, match_names, positions

from .axes import Axis, DomainBox, around, check_positive, read_axis, wants_log_scale
from .measurements import Measurements
from .quadrature import Quadrature, UnlimitedQuadrature, members, standard_rule, uniform_box
from .values import plain, split_scale

__all__ = ["Domain", "DomainRequest", "MeasuredDomain", "RunControls", "restore_boxes", "restore_domain"]


class RunControls(NamedTuple):
    """Controls that vary together in an emulator's runs, or along its grid."""

    columns: list[int]
    """Their places in x."""
    values: np.ndarray
    """Their values, with a row for each run or point of the grid."""
    outputs: int
    """How many numbers the emulator was given in all."""


class _Combinations(NamedTuple):
    """The only values, ``rows``, that the controls ``columns`` take together."""

    columns: list[int]
    rows: list[list[float]]

    def collapse(self, box: DomainBox) -> DomainBox:
        """Replace these controls in ``box`` by one last axis, whose levels index the combinations inside the box."""
        values = np.array(self.rows)
        inside = np.all([box[column].holds(values[:, i]) for i, column in enumerate(self.columns)], axis=0)
        others = [axis for i, axis in enumerate(box) if i not in self.columns]
        return [*others, Axis.of_levels(np.flatnonzero(inside).tolist())]

    def expand(self, nodes: np.ndarray) -> np.ndarray:
        """Map nodes in a collapsed box back to settings."""
        d = nodes.shape[1] - 1 + len(self.columns)
        settings = np.empty((len(nodes), d))
        settings[:, self.columns] = np.array(self.rows)[nodes[:, -1].astype(int)]
        settings[:, [i for i in range(d) if i not in self.columns]] = nodes[:, :-1]
        return settings


@dataclass(frozen=True)
class Domain:
    boxes: list[DomainBox]
    """There is one box for each response, or one for all."""
    kind: str | None = None
    """The kind of standard rule that the user asked for."""
    given: bool = False
    """Whether the rule is fixed. It may then be checked on other nodes, but is never replaced."""
    seed: int = 0
    combinations: _Combinations | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """Rows for the summary, on how the domain was chosen."""

    @property
    def axes(self) -> DomainBox:
        """The box around every response's."""
        return around(self.boxes)

    @property
    def log(self) -> list[int]:
        """The positions of the controls that are on a log scale, which all the responses share."""
        return [i for i, axis in enumerate(self.boxes[0]) if axis.log]

    def axes_of(self, response: int) -> DomainBox:
        return self.boxes[response % len(self.boxes)]

    def describe(self, data: Measurements) -> dict[str, str]:
        """Describe each control's axis, in the user's labels and dates."""
        parts = zip(data.controls, data.codings, self.axes, strict=True)
        return {name: axis.describe(coding.text) for name, coding, axis in parts}

    def standard_rule(self, above: int = 0) -> Quadrature | None:
        """Return the smallest standard rule with more than ``above`` nodes, if there is one."""
        boxes = [box for j, box in enumerate(self.boxes) if box not in self.boxes[:j]]
        if self.combinations is not None:
            boxes = [self.combinations.collapse(box) for box in boxes]
        rule = standard_rule(boxes, self.kind, above, self.seed)
        if rule is None or self.combinations is None:
            return rule
        return Quadrature(self.combinations.expand(rule.nodes.numpy()), rule.weights)

    def finer(self, rule: Quadrature) -> Quadrature | None:
        """Return the next standard rule that is finer than ``rule``, if there is one."""
        if not self.given:
            return self.standard_rule(len(rule.nodes))
        return standard_rule([rule.axes], None, len(rule.nodes), self.seed) if rule.axes else None

    def for_share(self, data: Measurements, rule: Quadrature) -> tuple[Domain, Quadrature]:
        """Return the domain and the rule to go with ``data``, which are a subset of the measurements."""
        return self, rule

    def covers(self, x: Tensor) -> Tensor | None:
        """Mark the settings (n, k) that count for each response. Return None if the responses share one domain."""
        if len(self.boxes) == 1:
            return None
        return torch.as_tensor(members(self.boxes, x.cpu().numpy()), device=x.device)

    def _counted(self, rule: Quadrature) -> Tensor | None:
        return self.covers(rule.nodes)

    def weights(self, rule: Quadrature, responses: int) -> Tensor:
        """Return each node's weight (N, k) in each response's mean."""
        counted = self._counted(rule)
        if counted is None:
            return rule.weights[:, None].repeat(1, responses)
        weights = rule.weights[:, None] * counted.to(rule.weights)
        if not weights.sum(0).all():
            raise ValueError("The quadrature has no node in the domain of one of the responses.")
        return weights / weights.sum(0)

    def record(self) -> Archive:
        return {"boxes": self.boxes, "combinations": self.combinations, "notes": self.notes}


@dataclass(frozen=True)
class MeasuredDomain(Domain):
    """Each response is judged at the settings where it was measured, which weigh the same."""

    given: bool = True
    measured: np.ndarray = field(default_factory=lambda: np.ones((0, 0), dtype=bool))
    """(N, k): whether each response was measured at each node."""

    def at(self, data: Measurements) -> tuple[Domain, Quadrature]:
        """Return the domain of these measurements, and the rule whose nodes are their settings."""
        return replace(self, measured=data.measured().cpu().numpy()), UnlimitedQuadrature(data.settings)

    def for_share(self, data: Measurements, rule: Quadrature) -> tuple[Domain, Quadrature]:
        return self.at(data)

    def _counted(self, rule: Quadrature) -> Tensor | None:
        if len(rule.nodes) != len(self.measured):  # nodes that the user gave later
            return super()._counted(rule)
        return like(self.measured, rule.weights)

    def record(self) -> Archive:
        return {**super().record(), "measured": torch.from_numpy(self.measured)}


def restore_boxes(saved: list[list[Any]]) -> list[DomainBox]:
    """Rebuild saved boxes. An axis that was saved without a scale is linear."""
    return [[Axis(low, high, tuple(levels), *scale) for low, high, levels, *scale in box] for box in saved]


def restore_domain(saved: Archive) -> Domain:
    """Rebuild a saved domain. Its rule is saved too, and is not refined again."""
    boxes = restore_boxes(saved["boxes"])
    if "measured" in saved:
        return MeasuredDomain(boxes, notes=saved["notes"], measured=saved["measured"].cpu().numpy())
    combinations = saved["combinations"] and _Combinations(*saved["combinations"])
    return Domain(boxes, given=True, combinations=combinations, notes=saved["notes"])


# Finding the controls that take only their measured values, singly or in fixed combinations

_MOST_CODES = 4  # more values 0, 1, 2, ... are as likely to be times or doses as the codes of a category
_MOST_LEVELS = 6  # a control with more values is taken to be a grid over a range
_MOST_COMBINATIONS = 12
_REPEATS = 3  # runs at each level, on average, which show that the levels were chosen and not drawn
_ROUNDING = 1e-4  # of a control's range: what two files that were written with different precision may differ by


def _find_levels(
    data: Measurements, runs: Sequence[RunControls], free: Sequence[int]
) -> tuple[set[int], _Combinations | None]:
    """Return the ``free`` controls that have levels, and any combinations of them that the runs and data share."""
    x = data.x[~data.y.isnan().all(1)].cpu().numpy()
    discrete = {i for i in free if data.codings[i].discrete or _has_levels(x, i, runs)}
    for block in runs:
        shared = _shared_combinations(x, block, free)
        if shared is not None and (len(shared.columns) > 1 or shared.columns[0] not in discrete):
            return discrete | set(shared.columns), shared
    return discrete, None


def _has_levels(x: np.ndarray, i: int, runs: Sequence[RunControls]) -> bool:
    values = np.unique(x[:, i])
    block = next((block for block in runs if i in block.columns), None)
    if block is None:
        return x.shape[1] > 1 and len(x) >= 2 * len(values) and _are_codes(values)
    levels = np.unique(block.values[:, block.columns.index(i)])
    run_between = levels[(levels >= values[0]) & (levels <= values[-1])]
    if not np.array_equal(run_between, values):
        return False
    is_switch = len(values) == 2 and len(levels) <= min(_MOST_LEVELS, block.outputs // _REPEATS)
    return is_switch or _are_codes(levels)


def _are_codes(values: np.ndarray) -> bool:
    """Whether sorted distinct ``values`` are 0, 1, ... or 1, 2, ..., as the codes of a category are."""
    return len(values) <= _MOST_CODES and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _shared_combinations(x: np.ndarray, block: RunControls, free: Sequence[int]) -> _Combinations | None:
    """Return the combinations of controls in the runs, if they are few and the measurements repeat them."""
    in_runs, in_field = {}, {}  # for each control, each row's place among the runs' levels
    for column, values in zip(block.columns, block.values.T, strict=True):
        levels, places = np.unique(values, return_inverse=True)
        if column in free and 1 < len(levels) <= _MOST_COMBINATIONS:
            gaps = np.abs(x[:, column, None] - levels)
            if gaps.min(1).max() <= _ROUNDING * np.ptp(levels):
                in_runs[column], in_field[column] = places, gaps.argmin(1)
    columns = _with_few_combinations(in_runs, min(_MOST_COMBINATIONS, len(block.values) // _REPEATS))
    if not columns:
        return None
    run, measured = _combinations(in_runs, columns), _combinations(in_field, columns)
    fill_a_grid = len(run) == math.prod(len(set(in_runs[column])) for column in columns)
    if fill_a_grid:  # a full factorial design may well stand for the whole box, so the test is stricter
        is_few = len(columns) > 1 or len(run) <= _MOST_LEVELS
        shared = measured == run and is_few and len(columns) == len(in_runs) and x.shape[1] > 1
    else:
        shared = measured <= run
    return _Combinations(columns, np.unique(x[:, columns], axis=0).tolist()) if shared else None


def _combinations(places: dict[int, np.ndarray], columns: Sequence[int]) -> set[tuple[int, ...]]:
    return set(zip(*(places[column].tolist() for column in columns), strict=True))


def _with_few_combinations(places: dict[int, np.ndarray], most: int) -> list[int]:
    """Drop the control that multiplies the combinations most, until the rest have at most ``most``."""
    columns = list(places)
    while columns and len(_combinations(places, columns)) > most:
        without_one = [[other for other in columns if other != column] for column in columns]
        columns = min(without_one, key=lambda rest: len(_combinations(places, rest)))
    return columns


# Reading the arguments `domain` and `quadrature`

_RESPONSES_SHOWN = 6

_Chosen = dict[int, Axis]
"""The axes that the user gave, by the control's place in x."""


@dataclass(frozen=True)
class DomainRequest:
    """What the user asked for. It is read again if the simulator shows that a control has levels."""

    domain: Any
    quadrature: Quadrature | str | None
    seed: int
    runs: Sequence[RunControls] = ()

    @property
    def is_measured(self) -> bool:
        return isinstance(self.domain, str) and self.domain == "measured"

    @property
    def is_default(self) -> bool:
        return self.domain is None and not isinstance(self.quadrature, Quadrature)

    def name_controls(self, data: Measurements) -> None:
        """Controls that have no names take them from the keys of the domain."""
        domain = plain(self.domain)
        if _is_by_response(domain, data):
            domain = next(iter(domain.values()))
        if data.named or not isinstance(domain, Mapping) or len(domain) != len(data.controls):
            return
        keys = [str(key) for key in domain]
        if not set(keys) & set(data.controls):
            places = positions(keys, data.controls, "domain", len(keys))
            data.controls, data.named = [keys[place] for place in places], True

    def read(self, data: Measurements) -> tuple[Domain, Quadrature]:
        """Return Ω, and the user's rule or else the coarsest standard one."""
        if self.is_measured:
            if self.quadrature is not None:
                raise ValueError('With domain="measured" the measured settings are the nodes, so give no quadrature.')
            return _measured_domain(data)
        if not data.controls:
            if self.domain is not None or self.quadrature is not None:
                raise ValueError("With x=None there are no controls, so there is no domain or quadrature to give.")
            return _measured_domain(data)
        chosen = _read_choices(plain(self.domain), data)
        if isinstance(self.quadrature, Quadrature):
            return self._with_own_rule(self.quadrature, chosen, data)
        domain = self._fill_in(chosen, data)
        coarsest = domain.standard_rule()
        assert coarsest is not None
        return domain, coarsest.to(data.x.device)

    def _fill_in(self, chosen: list[_Chosen], data: Measurements, rule: Quadrature | None = None) -> Domain:
        """Complete the ``chosen`` axes with the range or the levels at which each response was measured."""
        free = [i for i in range(len(data.controls)) if not any(i in axes for axes in chosen)]
        discrete, combinations = _find_levels(data, self.runs, free)
        boxes = []
        for axes, box in zip(chosen, _measured_boxes(data, discrete), strict=True):
            boxes.append([axes.get(i, default) for i, default in enumerate(box)])
        boxes, scale_notes = _with_scales(boxes, chosen, data, rule)
        notes = scale_notes | _note_boxes(boxes, data) | _note_combinations(combinations, data)
        kind = None if isinstance(self.quadrature, Quadrature) else self.quadrature
        return Domain(_one_if_alike(boxes), kind, seed=self.seed, combinations=combinations, notes=notes)

    def _with_own_rule(self, own: Quadrature, chosen: list[_Chosen], data: Measurements) -> tuple[Domain, Quadrature]:
        if any(axes != chosen[0] for axes in chosen):
            raise ValueError("A Quadrature serves every response alike, so it takes no domain for each response.")
        rule = _copy_in_order(own, data)
        if self.domain is None:
            box = rule.axes or [Axis.around(column) for column in rule.nodes.T]
            (box,), _ = _with_scales([box], chosen, data, rule)
            rule.axes = rule.axes or uniform_box(rule, None)
        else:
            box = self._fill_in(chosen, data, rule).axes
            rule.axes = rule.axes or uniform_box(rule, box)
        return Domain([box], given=True, seed=self.seed), rule


def _measured_domain(data: Measurements) -> tuple[Domain, Quadrature]:
    """Return the domain whose nodes are the measured settings. With no controls there is one node."""
    boxes, _ = _with_scales(_one_if_alike(_measured_boxes(data, set())), [], data)
    notes = {"judged at": f'the {len(data.settings):,} measured settings (domain="measured")'} if data.controls else {}
    return MeasuredDomain(boxes, notes=notes).at(data)


def _measured_boxes(data: Measurements, with_levels: set[int]) -> list[DomainBox]:
    """Return the box around each response's settings. Controls of a discrete type have levels in any case."""
    discrete = with_levels | {i for i, coding in enumerate(data.codings) if coding.discrete}
    tables = (data.settings[measured] for measured in data.measured().T)
    return [[Axis.around(column, i in discrete) for i, column in enumerate(table.T)] for table in tables]


def _with_scales(
    boxes: list[DomainBox], chosen: list[_Chosen], data: Measurements, rule: Quadrature | None = None
) -> tuple[list[DomainBox], dict[str, str]]:
    """Give each control one scale in all the boxes. Also return a row for the summary on any assumed log scales.

    A control has the scale of the ranges that the user gave for it, in the domain or else in their own ``rule``.
    Without one, it has a log scale if the measurements, and the nodes of any such rule, are spread over decades.
    """
    log, assumed = [], []
    for i, name in enumerate(data.controls):
        stated = _stated_scale([axes[i] for axes in chosen if i in axes], name)
        if stated is None and rule is not None and rule.axes:
            stated = _stated_scale([rule.axes[i]], name)
        is_open = stated is None and all(box[i].low > 0 for box in boxes)
        if is_open and wants_log_scale(data, i, None if rule is None else rule.nodes):
            assumed.append(name)
        if stated or name in assumed:
            log.append(i)
    check_positive(data.settings, log, data.controls, "the measurements")
    check_positive(like([[axis.low for axis in box] for box in boxes], data.x), log, data.controls, "the domain")
    if rule is not None:
        check_positive(rule.nodes, log, data.controls, "the quadrature's nodes")
    scaled = [[axis._replace(log=i in log) for i, axis in enumerate(box)] for box in boxes]
    note = f"{', '.join(assumed)}: the values are spread over decades (a domain of (low, high) is linear)"
    return scaled, {"log scale": note} if assumed else {}


def _stated_scale(axes: Sequence[Axis], name: str) -> bool | None:
    """Whether the user's ranges of the control ``name`` are on a log scale, or None if they gave no range."""
    scales = {axis.log for axis in axes if axis.log or not axis.levels}
    if len(scales) > 1:
        raise ValueError(
            f"The domain has {name} on a log scale for one response and on a linear scale for another. "
            "A control has one scale: add 'log' to all its ranges, or to none."
        )
    return scales.pop() if scales else None


def _one_if_alike(boxes: list[DomainBox]) -> list[DomainBox]:
    return boxes[:1] if all(box == boxes[0] for box in boxes) else boxes


def _is_by_response(domain: Any, data: Measurements) -> bool:
    """Whether ``domain`` holds a whole domain for each of some responses."""
    if not isinstance(domain, Mapping) or not domain:
        return False
    responses = {fold(name) for name in (*data.names, *data.parts.responses)} - {fold(name) for name in data.controls}
    entries = domain.items()
    return all(isinstance(own, Mapping) or (fold(key) in responses and _is_list_of_axes(own)) for key, own in entries)


def _is_list_of_axes(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and any(isinstance(axis, list | tuple | set) for axis in entry)


def _read_choices(domain: Any, data: Measurements) -> list[_Chosen]:
    """Return the axes that the user gave for each response."""
    if not _is_by_response(domain, data):
        return [_read_choice(domain, data, "domain")] * len(data.names)
    names = data.parts.names_meant([str(key) for key in domain])
    own = match_keys(domain, names, "domain", "a response")
    choices = [_read_choice(own.get(name), data, f"domain[{name!r}]") for name in names]
    return choices if names == data.names else [choices[owner] for owner in data.parts.owners]


def _read_choice(domain: Any, data: Measurements, argument: str) -> _Chosen:
    if domain is None:
        return {}
    if isinstance(domain, Mapping):
        entries = match_keys(domain, data.controls, argument, "a control")
        places = {data.controls.index(name): name for name in entries}
        return {i: _read_entry(entries[name], data, i, f"{argument}[{name!r}]") for i, name in places.items()}
    if not isinstance(domain, list | tuple) or not domain:
        raise ValueError(
            f'{argument} must be a list or dict with an entry for each control, or "measured", not {domain!r}.'
        )
    if len(domain) != len(data.controls):
        raise ValueError(
            f"{argument} has {len(domain)} entries but x has {len(data.controls)} column(s). "
            "Give one (low, high) pair for each, as in [(0, 5)]."
        )
    return {i: _read_entry(entry, data, i, f"{argument}[{i}]") for i, entry in enumerate(domain)}


def _read_entry(entry: Any, data: Measurements, i: int, label: str) -> Axis:
    """Read the axis of control ``i``, which may be written in its labels or dates."""
    coding = data.codings[i]
    if isinstance(coding, Labels | Times) and not isinstance(entry, Axis):
        entry = _as_numbers(entry, data, i, label)
    axis = read_axis(entry, label)
    if axis.levels or not coding.discrete:
        return axis
    # A range of codes means the codes in it. The top end may be one past the last, as in range().
    measured = set(data.settings[:, i].unique().tolist())
    last = math.floor(axis.high)
    if last not in measured and not isinstance(coding, Labels):
        last -= 1
    codes = range(math.ceil(axis.low), last + 1)
    is_known = isinstance(coding, Labels) or all(code in measured for code in codes)
    return Axis.of_levels(map(float, codes))._replace(log=axis.log) if codes and is_known else axis


def _as_numbers(entry: Any, data: Measurements, i: int, label: str) -> Any:
    """Convert the labels or dates in ``entry`` to numbers. Labels are levels, even in a list or a pair."""
    if isinstance(entry, str) or not hasattr(entry, "__iter__"):
        return data.read_value(i, entry, label)
    entry, is_log = split_scale(entry) if isinstance(data.codings[i], Times) else (entry, False)
    numbers = [data.read_value(i, value, label) for value in entry]
    are_labels = isinstance(data.codings[i], Labels) and any(isinstance(value, str) for value in entry)
    if are_labels or isinstance(entry, set | frozenset):
        return set(numbers)
    return [*numbers, "log"] if is_log else numbers


def _copy_in_order(quadrature: Quadrature, data: Measurements) -> Quadrature:
    """Copy the user's rule, and put its columns in the order of x."""
    rule = copy.deepcopy(quadrature).to(data.x)
    if rule.nodes.shape[1] != len(data.controls):
        raise ValueError(f"The quadrature's nodes have {rule.nodes.shape[1]} column(s) but x has {len(data.controls)}.")
    places = match_names(rule.columns or [], data.controls, "The quadrature")
    if places is not None:
        rule.nodes = rule.nodes[:, places]
        rule.axes = rule.axes and [rule.axes[i] for i in places]
    return rule


def _note_boxes(boxes: list[DomainBox], data: Measurements) -> dict[str, str]:
    differing = [i for i, axes in enumerate(zip(*boxes, strict=True)) if len(set(axes)) > 1]
    if not differing:
        return {}
    notes = {}
    for response, box in zip(data.names[:_RESPONSES_SHOWN], boxes, strict=False):
        parts = [f"{data.controls[i]} in {box[i].describe(data.codings[i].text)}" for i in differing]
        notes[f"domain of {response}"] = ", ".join(parts)
    if len(boxes) > _RESPONSES_SHOWN:
        notes["other responses"] = "each has a domain of its own too"
    return notes


def _note_combinations(combinations: _Combinations | None, data: Measurements) -> dict[str, str]:
    if combinations is None:
        return {}
    names = ", ".join(data.controls[i] for i in combinations.columns)
    count = len(combinations.rows)
    return {"combinations": f"{names}: the {count} that the runs and the measurements share, and nothing between"}
