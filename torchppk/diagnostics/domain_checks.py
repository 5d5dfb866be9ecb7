"""Warnings about a domain or a prediction that reaches past the data, and about coarse quadrature."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.names import some_listed

from ..inference.estimate import Estimates, Solution
from ..model.posing import Problem
from ..problem.axes import Axis, DomainBox, around, coordinates
from ..problem.noise.covariances import to_host

_COARSE = 0.5  # a shift between quadrature rules, in standard errors
_ROUNDING = 1e-12  # of a setting's size
# The shares of the domain that may go unmeasured: past the ends of a control, in the corners, and in one gap.
_SOME_OUTSIDE = 0.12
_CORNERS = 0.25
_ONE_GAP = 0.3
# Few settings may leave more. Of m random ones in d controls, about one design in 30 leaves over 5 / m past the ends
# or in one gap, and over 3 d / m in the corners.
_BY_CHANCE = 5
_CORNERS_BY_CHANCE = 3
_MOST_OUTSIDE = 0.5  # however few the settings are
_GAPS = 1.5  # a design that fills the domain stops short of its ends by no more than about its widest gap
_SPARSE = 0.55  # half of the domain is sparse if it has less than this share of its expected settings
_UNLIKELY = 0.01  # and if random settings would leave it so with less than this probability
_MANY_LEVELS = 8  # with fewer values a control is a factor, whose levels need not be balanced
_SMALL_NUGGET = 1.0  # a nugget below which the discrepancy exceeds the noise, so that a gap cannot be bridged safely


def coarse_quadrature(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    nodes = len(problem.quadrature.nodes)
    if solution.shift > _COARSE:
        yield (
            f"The quadrature of {nodes} nodes is too coarse: on other nodes the estimate moves by "
            f"{solution.shift:.1f} standard errors. Give a Quadrature with more nodes, unless these "
            "are the only settings that matter."
        )
    elif nodes * len(problem.data.scale) < problem.space.size:
        yield (
            f"The quadrature is too coarse: {nodes} node(s) cannot fix {problem.space.size} parameters. "
            "Widen the domain, or give more nodes."
        )


class _Design(NamedTuple):
    """One response's distinct settings (m, d), and its nodes with weights that sum to 1. Log scales are applied."""

    settings: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray

    def share_outside(self, direction: np.ndarray) -> float:
        """Return the share of the domain that lies beyond the settings' range along ``direction`` (d,)."""
        measured, judged = self.settings @ direction, self.nodes @ direction
        slack = _ROUNDING * np.abs(measured).max()
        return float(self.weights[(judged < measured.min() - slack) | (judged > measured.max() + slack)].sum())


def _design(problem: Problem, column: int) -> _Design:
    settings = problem.data.settings[problem.observations.responses[column].rows.unique()]
    weights = to_host(problem.weights[:, column])
    nodes = to_host(coordinates(problem.quadrature.nodes, problem.domain.log))[weights > 0]
    return _Design(to_host(coordinates(settings, problem.domain.log)), nodes, weights[weights > 0] / weights.sum())


def domain_past_data(solution: Solution) -> Iterator[str]:
    """Warn of parts of the domain without data, where the discrepancy is extrapolated and nothing checks it."""
    problem = solution.problem
    names, controls = problem.data.names, problem.data.controls
    bare: dict[str, list[str]] = defaultdict(list)  # the responses for which each part is bare
    for column, prior in enumerate(solution.model.priors):
        design = _design(problem, column)
        findings = [*_past_the_ends(design, controls)] or [*_in_empty_corners(design, controls)]
        if not findings and prior.nugget < _SMALL_NUGGET:
            findings = [*_in_a_gap(design, controls)] or [*_in_a_sparse_half(design, controls)]
        for share, place in findings:
            bare[f"{share:.0%} of it lies {place}"].append(names[column])
    if bare:
        responses = list(dict.fromkeys(name for owners in bare.values() for name in owners))
        subject = "The domain" if len(names) == 1 else f"The domain of {some_listed(responses)}"
        parts = [part if owners == responses else f"for {some_listed(owners)} {part}" for part, owners in bare.items()]
        yield (
            f"{subject} reaches past the data: {some_listed(parts, 3)}. The estimate rests on a guess of the "
            "discrepancy there, and the interval may be too narrow. Narrow the domain, or measure there."
        )


def _past_the_ends(design: _Design, controls: list[str]) -> Iterator[tuple[float, str]]:
    for axis, name in zip(np.eye(len(controls)), controls, strict=True):
        measured, judged = np.unique(design.settings @ axis), design.nodes @ axis
        reach = max(measured[0] - judged.min(), judged.max() - measured[-1])
        widest_gap = np.diff(measured).max(initial=0.0)
        share = design.share_outside(axis)
        by_chance = min(_BY_CHANCE / len(design.settings), _MOST_OUTSIDE)
        if share > _SOME_OUTSIDE and (share > by_chance or reach > _GAPS * widest_gap):
            yield share, f"far from every measured {name}"


def _in_empty_corners(design: _Design, controls: list[str]) -> Iterator[tuple[float, str]]:
    """Controls that vary together leave corners of the box empty, which shows along their principal axes."""
    (m, d), spread = design.settings.shape, design.settings.std(0)
    varies = spread > _ROUNDING * np.abs(design.settings).max(0)
    if varies.sum() < 2:
        return
    scaling = np.eye(d)[varies] / spread[varies, None]
    axis = np.linalg.eigh(np.corrcoef(design.settings[:, varies].T))[1][:, 0]
    share = design.share_outside(axis @ scaling)
    if share > max(_CORNERS, _CORNERS_BY_CHANCE * varies.sum() / m):
        first, second = np.sort(np.flatnonzero(varies)[np.argsort(-np.abs(axis))[:2]])
        yield share, f"at combinations of {controls[first]} and {controls[second]} unlike any that were measured"


def _in_a_gap(design: _Design, controls: list[str]) -> Iterator[tuple[float, str]]:
    for settings, judged, name in zip(design.settings.T, design.nodes.T, controls, strict=True):
        measured = np.unique(settings)
        unmeasured = ~np.isin(judged, measured)
        shares = np.bincount(np.searchsorted(measured, judged), design.weights * unmeasured)
        if shares.max() > max(_ONE_GAP, _BY_CHANCE / len(measured)):
            yield float(shares.max()), f"in one stretch of {name} with no measurement"


def _in_a_sparse_half(design: _Design, controls: list[str]) -> Iterator[tuple[float, str]]:
    """Find a half of the domain with too few settings, by a binomial test. With one control a few suffice."""
    m, d = design.settings.shape
    for settings, judged, name in zip(design.settings.T, design.nodes.T, controls, strict=True):
        if d == 1 or len(np.unique(settings)) < _MANY_LEVELS:
            continue
        middle = design.weights @ judged
        for side, sign in (("lower", -1), ("upper", 1)):
            count = int((sign * (settings - middle) > 0).sum())
            share = float(design.weights @ (sign * (judged - middle) > 0))
            if count < _SPARSE * share * m and special.bdtr(count, m, min(share, 1.0)) < _UNLIKELY / d:
                yield share, f"at the {side} end of {name}, where only {count} of the {m} settings are"
                return


# Warnings about a prediction

_SLACK = 0.1  # the share of its range, on its own scale, by which a control may pass it without a warning
_SINGLE_PRECISION = 1e-6  # of a constant control, which may have been through float32


def doubts_about(mean: Tensor, x: Tensor, estimates: Estimates) -> Iterator[str]:
    """Warn if the prediction ``mean`` at ``x`` extrapolates, or if the simulator could not make it."""
    if not mean.isfinite().all():
        yield "The simulator failed or returned NaN at some of these settings, so the prediction holds NaN."
    problem = estimates.problem

    @cache
    def span(response: int | None) -> DomainBox:
        return around([each.span(response) for each in estimates.problems])

    for control in range(x.shape[1]):
        yield from _extrapolation(problem, span, x[:, control], control)
    for adapter in problem.simulator.emulators.values():
        yield from adapter.extrapolation(x, problem.space.to_user(estimates.points))


def _extrapolation(
    problem: Problem, span: Callable[[int | None], DomainBox], values: Tensor, control: int
) -> Iterator[str]:
    data = problem.data
    name, text = data.controls[control], data.codings[control].text
    whole = span(None)[control]
    if _goes_outside(values, whole):
        yield (
            f"The prediction extrapolates: {name} goes outside {text(whole.low)} to {text(whole.high)}, which the "
            "data and the domain cover. The discrepancy there is a guess."
        )
    elif data.codings[control].discrete and not whole.holds(values.cpu().numpy()).all():
        yield f"The prediction takes {name} off its levels, {whole.describe(text)}. The discrepancy there is a guess."
    elif len(problem.domain.boxes) > 1:
        beyond = [response for j, response in enumerate(data.names) if _goes_outside(values, span(j)[control])]
        if beyond:
            yield (
                f"The prediction extrapolates for {', '.join(beyond)}: {name} goes outside the range where that was "
                "measured and judged. The discrepancy there is a guess."
            )


def _goes_outside(values: Tensor, axis: Axis) -> bool:
    rounding = _SINGLE_PRECISION * abs(axis.high)
    low, high, places = (axis.coordinate(each) for each in (axis.low, axis.high, values.cpu().numpy()))
    slack = _SLACK * axis.width or axis.coordinate(axis.high + rounding) - high
    return bool(((places < low - slack) | (places > high + slack)).any())
