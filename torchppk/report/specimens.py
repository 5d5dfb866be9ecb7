"""The plots and the page for a calibration in which some parameters differ from specimen to specimen."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from ..problem.placement import Placement
from ..specimens.estimate import Estimate
from ..specimens.labels import NEW
from ..specimens.prediction import SpecimenPrediction
from . import summary
from .layout import document, folded, pictures, plot_style, provenance, section
from .plots.canvas import (
    BLUE,
    GREY,
    INK,
    ControlAxis,
    Panel,
    array,
    draw_panels,
    literal,
    log_scale,
    name_rows,
    rows_height,
    spaced,
)
from .subject import position
from .summary import MOST_NAMED, Result, html_table

__all__ = ["plot_population", "plot_specimens", "render"]

_NAMED_ROWS = 30  # specimens whose labels fit beside a panel
_MOST_CURVES = 12
_CURVE_POINTS = 60
_MOST_POINTS = 200  # of one specimen's data
_TARGET = (
    "Each specimen's parameters are those at which the simulator is closest to its reality, in mean square over its "
    "own domain. Where the simulator is imperfect these need not be the physical values."
)


def _draw_population(result: Result, name: str, ax: Axes) -> None:
    labels, population = result["specimens"]["labels"], result["population"][name]
    entries = [f"{name}[{label}]" for label in labels]
    theta, ends = (np.array([result[part][entry] for entry in entries]) for part in ("theta", "interval"))
    order, rows = theta.argsort(), np.arange(len(labels))
    is_log, is_few = "log" in result["bounds"][entries[0]], len(labels) <= _NAMED_ROWS
    spread = np.array([-1.96, 1.96]) * population["sd"]
    reach = population["mean"] * np.exp(spread) if is_log else population["mean"] + spread
    ax.axvspan(*reach, color=GREY, alpha=0.15, linewidth=0, label="95% of the population")
    ax.axvspan(population["mean_low"], population["mean_high"], color=BLUE, alpha=0.2, linewidth=0, label="its mean")
    ax.axvline(population["mean"], color=BLUE, linewidth=1)
    ax.hlines(rows, *ends[order].T, color=INK, linewidth=1 if is_few else 0.4)
    ax.plot(theta[order], rows, "o", color=INK, markersize=4 if is_few else 1.2, label="a specimen")
    if is_few:
        name_rows(ax, [labels[i] for i in order])
    else:
        ax.set(yticks=[], ylim=(len(rows), -1))
    ax.set(xlabel=literal(name), ylabel=literal(result["specimens"]["column"]))
    if is_log:
        log_scale(ax, "x")


def _population_panels(result: Result) -> list[Panel]:
    height = max(rows_height(min(len(result["specimens"]["labels"]), _NAMED_ROWS)), 1.5)
    return [
        Panel(f"{name} of each specimen", partial(_draw_population, result, name), height)
        for name in result["population"]
    ]


def plot_population(result: Result, axes: Any) -> list[Axes]:
    return draw_panels(_population_panels(result), axes)


def _draw_specimens(estimate: Estimate, control: int, response: int, ax: Axes) -> None:
    """Where the control is the only one, the predictions are curves. Otherwise they are at the measured settings."""
    cohort, fullest = estimate.cohort, estimate.cohort.fullest
    axis, placement = ControlAxis(fullest, control, response), Placement.beside(estimate.points)
    is_curve = len(fullest.data.controls) == 1 and not axis.is_discrete and not fullest.nodes_are_settings

    def predict(specimen: int) -> tuple[Any, SpecimenPrediction]:
        problem = fullest if specimen == NEW else cohort.problems[specimen]
        x = problem.data.settings
        if is_curve:
            x = x.new_tensor(problem.span(response)[0].at(np.linspace(0, 1, _CURVE_POINTS)))[:, None]
        return axis.place(array(x[:, control])), SpecimenPrediction(estimate, [specimen] * len(x), x, 0.95, placement)

    def column(values: torch.Tensor) -> np.ndarray:
        return array(fullest.data.as_table(values)[:, response])

    if is_curve:
        places, new = predict(NEW)
        ends = column(new.lower), column(new.upper)
        ax.fill_between(places, *ends, color=GREY, alpha=0.2, linewidth=0, label="95% band for a new specimen")
    for i, specimen in enumerate(spaced(len(cohort.problems), _MOST_CURVES).tolist()):
        data, (places, prediction) = cohort.problems[specimen].data, predict(specimen)
        shown = spaced(len(data.x), _MOST_POINTS)
        style: dict[str, Any] = {"color": f"C{i % 10}", "markersize": 3}
        ax.plot(
            axis.place(array(data.x[shown, control])), array(data.y[shown, response]), "o", label="measured", **style
        )
        ax.plot(places, column(prediction.mean), "-" if is_curve else "x", label="corrected prediction", **style)
    axis.finish(ax)
    ax.set_ylabel(literal(fullest.data.names[response]))


def _specimen_panel(estimate: Estimate, control: int, response: int) -> Panel:
    data = estimate.cohort.fullest.data
    title = f"{data.names[response]} against {data.controls[control]}"
    return Panel(title, partial(_draw_specimens, estimate, control, response))


def plot_specimens(estimate: Estimate, ax: Axes | None, along: str | int, response: str | int) -> Axes:
    data = estimate.cohort.fullest.data
    panel = _specimen_panel(
        estimate, position(along, data.controls, "along"), position(response, data.names, "response")
    )
    return draw_panels([panel], None if ax is None else [ax])[0]


def _sections(result: Result, estimate: Estimate) -> Iterator[str]:
    sentence = "Each specimen's 95% interval is drawn towards the population, the more so the less it was measured."
    table = folded(html_table(summary.specimen_rows(result)))
    yield section("The specimens and their population", [sentence], pictures(_population_panels(result)), table)
    data, count = estimate.cohort.fullest.data, len(estimate.cohort.problems)
    pairs = [(i, j) for j in range(len(data.names)) for i in range(len(data.controls))][:MOST_NAMED]
    if pairs:
        shown = "Each specimen has a colour." if count <= _MOST_CURVES else f"{_MOST_CURVES} of {count} are shown."
        yield section("The data and the predictions", [shown], pictures([_specimen_panel(estimate, *p) for p in pairs]))


def render(result: Result, estimate: Estimate) -> str:
    with plot_style():
        return document(result, _TARGET, [*_sections(result, estimate), *provenance(result)])
