"""The sections on how the simulator fits the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..plots.curves import Curves
from ..plots.emulators import left_out
from ..plots.measured import Measured
from ..plots.residuals import Residuals
from ..plots.responses import ResponseRows
from ..plots.series import LongSeries, series_views
from ..plots.slices import Slice, choose_slices, trace
from ..subject import Subject
from ..tables import html_table
from .pictures import pictures
from .section import Pace, folded, in_columns, section

__all__ = ["data_sections", "emulator_sections"]

_MOST_PANELS = 12  # in a section, but for those of its first response
_FEW_RESPONSES = 3  # up to so many, each has residual plots of its own
_MOST_CONTROLS = 10  # against which the residuals are drawn
_MOST_ROWS = 120  # responses that are drawn, each as a row
_MOST_CHECKED = 6  # responses whose emulator is drawn
_PLOT_CALL = "fit.plot() and fit.plot_discrepancy()"


def data_sections(subject: Subject) -> Iterator[str]:
    measured = Measured(subject.solution, subject.findings)
    draws = 0 if subject.findings.draws is None else len(subject.findings.draws)
    if not measured.data.controls:
        yield from _without_controls(measured, draws)
        return
    if len(measured.data.names) > _FEW_RESPONSES:
        yield _misfit_section(measured, with_draws=False)
    yield from _curve_sections(measured, draws)
    yield _residual_section(measured)


def _excuses(measured: Measured, x: Tensor, calls: int) -> list[str]:
    """A sentence, if the bands at ``x`` that need so many ``calls`` of the simulator would take too long."""
    pace = Pace.of_simulator(measured.solution, x)
    if pace.affords(calls):
        return []
    return [pace.excuse("the bands of the simulator and its discrepancy", calls, _PLOT_CALL)]


def _response_rows(measured: Measured, with_draws: bool) -> tuple[list[ResponseRows], list[str]]:
    """The rows of each panel, and a sentence if they are not all the responses."""
    shown, count = sorted(measured.ranked()[:_MOST_ROWS]), len(measured.data.names)
    notes = [_selection(len(shown), count)] if len(shown) < count else []
    return [ResponseRows(measured, part, with_draws) for part in in_columns(shown)], notes


def _selection(shown: int, count: int) -> str:
    return f"Of the {count} responses, these are the {shown} that the simulator misses most, beside their noise."


def _without_controls(measured: Measured, draws: int) -> Iterator[str]:
    excuses = _excuses(measured, measured.data.settings, draws)
    with_draws = not excuses
    parts, notes = _response_rows(measured, with_draws)
    sentences = ["Each response against its measurement.", *notes, *excuses]
    yield section("Data and simulator", sentences, pictures([part.fit_panel() for part in parts]))
    yield _misfit_section(measured, with_draws)


def _misfit_section(measured: Measured, with_draws: bool) -> str:
    parts, notes = _response_rows(measured, with_draws)
    sentences = ["Noise alone would leave most measurements within 2 of the simulator.", *notes]
    panels = [part.discrepancy_panel() for part in parts]
    return section("Misfit of each response", sentences, pictures(panels), _response_table(measured))


def _response_table(measured: Measured) -> str:
    columns = {"noise sd": measured.noise, "RMS misfit": measured.misfit}
    cells = {title: [f"{value:.3g}" for value in values] for title, values in columns.items()}
    if not measured.data.controls:
        values = {"measured": np.nanmean(measured.y, axis=0), "simulator": measured.predicted.simulator[0]}
        cells = {title: [f"{value:.5g}" for value in column] for title, column in values.items()} | cells
    rows = [["response", *cells], *map(list, zip(measured.data.names, *cells.values(), strict=True))]
    return folded(html_table(rows))


def _chosen_views(measured: Measured) -> tuple[list[LongSeries], list[Slice]]:
    """Those of as many responses as there is room for, the worst fitted first, in the responses' own order."""
    chosen: list[LongSeries | Slice] = []
    for response in measured.ranked():
        views = series_views(measured, response) or choose_slices(measured, response)
        if chosen and len(chosen) + len(views) > _MOST_PANELS:
            break
        chosen += views
    chosen.sort(key=lambda one: one.response)
    return [one for one in chosen if isinstance(one, LongSeries)], [one for one in chosen if isinstance(one, Slice)]


def _curve_sections(measured: Measured, draws: int) -> Iterator[str]:
    series, slices = _chosen_views(measured)
    traces = trace(measured, slices) if slices else []
    # Each band calls the simulator for every draw. The slices share two bands, and a series has one of its own.
    bands = 2 * bool(traces) + sum(one.with_draws for one in series)
    x = traces[0].predicted.x if traces else series[-1].measured.predicted.x
    excuses = _excuses(measured, x, bands * draws)
    for one in series:
        one.with_draws &= not excuses
    sliced = [Curves(measured, traced, with_draws=not excuses) for traced in traces]
    curves: list[LongSeries | Curves] = [*series, *sliced]
    sentences = ["Shading is a pointwise 95% band."]
    if not all(one.on_slice.all() for one in sliced):
        sentences.append("Hollow points were measured elsewhere, and are moved here by the prediction.")
    if any(one.is_outline for one in series):
        sentences.append("An outline joins the least and the greatest values of each short stretch of a series.")
    if sliced and measured.is_sample:
        sentences.append(f"A sample of {len(measured.rows):,} rows is drawn.")
    shown, count = len({one.response for one in curves}), len(measured.data.names)
    if shown < count:
        sentences += [_selection(shown, count), "fit.plot(response=...) draws any other."]
    yield section("Data and prediction", sentences + excuses, pictures([one.fit_panel() for one in curves]))
    sentences = ["What the calibrated simulator misses. A band that excludes 0 shows a real fault of the simulator."]
    if excuses or not draws:
        sentences = ["What the calibrated simulator misses."]
    yield section("Discrepancy", sentences, pictures([one.discrepancy_panel() for one in curves]))


def _residual_section(measured: Measured) -> str:
    data = measured.data
    responses = list(range(len(data.names)))
    groups = [[response] for response in responses] if len(responses) <= _FEW_RESPONSES else [responses]
    panels = []
    for group in groups:
        residuals = Residuals(measured, group)
        panels += residuals.control_panels()[:_MOST_CONTROLS] + residuals.other_panels()
    sentences = [
        "Each measurement less the corrected prediction. A trend, a funnel or a drift in order puts the interval in "
        "doubt, unless the form of the noise allows for it."
    ]
    if len(data.controls) - data.numbered > _MOST_CONTROLS:
        sentences.append(f"Only the first {_MOST_CONTROLS} controls are shown; fit.plot_residuals() draws them all.")
    return section("Residuals", sentences, pictures(panels))


def emulator_sections(subject: Subject) -> Iterator[str]:
    problem = subject.solution.problem
    checks = left_out(problem, list(range(len(problem.data.names))))
    if not checks:
        return
    sentences = ["Each run of the simulator, predicted from the others."]
    if len(checks) > _MOST_CHECKED:
        sentences.append(f"Of the {len(checks)} responses, these are the {_MOST_CHECKED} with the least R².")
        checks = sorted(checks, key=lambda check: check.r2)[:_MOST_CHECKED]
    yield section("Emulator", sentences, pictures([panel for check in checks for panel in check.panels()]))
