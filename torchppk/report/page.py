"""The report as one self-contained HTML page.

``render``, at the end, puts the answer and the warnings first, and then sections of plots. A part that calls the
simulator is timed beforehand, and is left out with a note if it would take too long.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from ..inference.estimate import Solution
from ..inference.sobol import FEWEST_SAMPLES, MOST_MEASUREMENTS, calls_for, default_samples, sobol_sensitivity
from ..simulators.derivatives import no_graph
from . import summary
from .layout import document, folded, pictures, plot_style, provenance, section
from .plots.canvas import array
from .plots.curves import Curves, Slice, choose_slices, trace
from .plots.data_plots import Measured, ResidualPanels, ResponseRows, left_out
from .plots.parameter_plots import COARSE, Draws, Landscapes, indices_panel
from .plots.series import LongSeries, series_views
from .subject import Subject
from .summary import MOST_NAMED, Result, html_table, html_warnings

__all__ = ["render"]


SECONDS = 10.0
"""The time that any one part of the page may spend on the simulator."""

_BATCH = 32  # values of θ on which a batched simulator is timed
_TIMINGS = 3  # the least counts, since a first call may be slow and the machine busy
_BRIEF = 0.05  # a share of SECONDS: a timing that took longer is not repeated
_ROWS_A_PANEL = 20  # named rows in a panel


def _in_columns(indices: Sequence[int]) -> list[list[int]]:
    """Split ``indices`` into about equal parts, each few enough for the rows of a panel."""
    return [part.tolist() for part in np.array_split(indices, math.ceil(len(indices) / _ROWS_A_PANEL))]


class _Timing:
    """The time that ``function`` of points (B, q) takes for each point. It is measured: any simulator may be slow."""

    def __init__(self, solution: Solution, function: Callable[[Tensor], object]) -> None:
        points = solution.point.repeat(_BATCH if solution.problem.simulator.is_cheap else 1, 1)
        timings: list[float] = []
        while len(timings) < _TIMINGS and sum(timings) < _BRIEF * SECONDS:
            start = time.perf_counter()
            with no_graph():
                function(points)
            timings.append(time.perf_counter() - start)
        self.seconds = min(timings) / len(points)

    @classmethod
    def of_simulator(cls, solution: Solution, x: Tensor) -> _Timing:
        return cls(solution, solution.problem.simulator.at(x))

    def affords(self, calls: int) -> bool:
        return calls * self.seconds <= SECONDS

    def omission(self, what: str, calls: int, remedy: str) -> str:
        seconds = calls * self.seconds
        duration = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        return f"Left out: {what}, which would take at least {duration}. In Python, use {remedy}."


# The sections on how the simulator fits the data.

_MOST_PANELS = 12  # in a section, though its first response always gets all of its own
_FEW_RESPONSES = 3  # up to so many, each has residual plots of its own
_MOST_CONTROLS = 10  # controls against which the residuals are drawn
_MOST_ROWS = 120  # responses that are drawn, each as a row
_MOST_CHECKED = 6  # responses whose emulator is drawn
_PLOT_CALL = "fit.plot() and fit.plot_discrepancy()"


def data_sections(subject: Subject) -> Iterator[str]:
    measured = Measured(subject.solution, subject.findings)
    draws = 0 if subject.findings.draws is None else len(subject.findings.draws)
    if not measured.data.controls:
        omissions = _omissions(measured, measured.data.settings, draws)
        parts, notes = _response_rows(measured, with_draws=not omissions)
        sentences = ["Each response against its measurement.", *notes, *omissions]
        yield section("Data and simulator", sentences, pictures([part.fit_panel() for part in parts]))
        yield _misfit_section(measured, with_draws=not omissions)
        return
    if len(measured.data.names) > _FEW_RESPONSES:
        yield _misfit_section(measured, with_draws=False)
    yield from _curve_sections(measured, draws)
    yield _residual_section(measured)


def _omissions(measured: Measured, x: Tensor, calls: int) -> list[str]:
    """Return a sentence if the bands at ``x`` that need so many ``calls`` of the simulator would take too long."""
    timing = _Timing.of_simulator(measured.solution, x)
    if timing.affords(calls):
        return []
    return [timing.omission("the bands of the simulator and its discrepancy", calls, _PLOT_CALL)]


def _response_rows(measured: Measured, with_draws: bool) -> tuple[list[ResponseRows], list[str]]:
    """Return the rows of each panel, and a sentence if they are not all the responses."""
    shown, count = sorted(measured.ranked()[:_MOST_ROWS]), len(measured.data.names)
    notes = [_selection(len(shown), count)] if len(shown) < count else []
    return [ResponseRows(measured, part, with_draws) for part in _in_columns(shown)], notes


def _selection(shown: int, count: int) -> str:
    return f"Of the {count} responses, these are the {shown} that the simulator misses most, beside their noise."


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
    """Choose views for as many responses as there is room for, taking the worst fitted but keeping their order."""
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
    sliced = trace(measured, slices) if slices else []
    curves: list[LongSeries | Curves] = [*series, *sliced]
    # Each band calls the simulator for every draw. The slices share two bands, and a series has one of its own.
    bands = 2 * bool(sliced) + sum(one.with_draws for one in series)
    x = sliced[0].predicted.x if sliced else series[-1].measured.predicted.x
    omissions = _omissions(measured, x, bands * draws)
    for one in curves:
        one.with_draws &= not omissions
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
    yield section("Data and prediction", sentences + omissions, pictures([one.fit_panel() for one in curves]))
    sentences = ["What the calibrated simulator misses."]
    if draws and not omissions:
        sentences.append("A band that excludes 0 shows a real fault of the simulator.")
    yield section("Discrepancy", sentences, pictures([one.discrepancy_panel() for one in curves]))


def _residual_section(measured: Measured) -> str:
    data = measured.data
    responses = list(range(len(data.names)))
    groups = [[response] for response in responses] if len(responses) <= _FEW_RESPONSES else [responses]
    panels = [panel for group in groups for panel in ResidualPanels(measured, group).panels(_MOST_CONTROLS)]
    sentences = [
        "Each measurement less the corrected prediction. A trend, a funnel or a drift in order puts the interval in "
        "doubt, unless the form of the noise allows for it."
    ]
    if len(data.controls) - data.numbered > _MOST_CONTROLS:
        sentences.append(f"Only the first {_MOST_CONTROLS} controls are shown; fit.plot_residuals() draws them all.")
    return section("Residuals", sentences, pictures(panels))


def _emulator_sections(subject: Subject) -> Iterator[str]:
    problem = subject.solution.problem
    checks = left_out(problem, list(range(len(problem.data.names))))
    if not checks:
        return
    sentences = ["Each run of the simulator, predicted from the others."]
    if len(checks) > _MOST_CHECKED:
        sentences.append(f"Of the {len(checks)} responses, these are the {_MOST_CHECKED} with the least R².")
        checks = sorted(checks, key=lambda check: check.r2)[:_MOST_CHECKED]
    yield section("Emulator", sentences, pictures([panel for check in checks for panel in check.panels()]))


# The sections on the parameters: their uncertainty, which of them the data can see, and the loss.

_MOST_HISTOGRAMS = 12
_MOST_PAIRS = 10  # which are all the pairs of five parameters
_MOST_PROFILES = 6
_SPARE = 3  # a finer landscape is drawn if there is time for it so many times over
_LONG_TABLE = 12  # rows


def _parameter_sections(subject: Subject) -> Iterator[str]:
    if subject.interval is not None:
        draws = Draws(subject.findings, subject.interval, subject.solution.problem.space.prior)
        yield _histogram_section(subject.solution, draws)
        if len(draws.names) > 1:
            yield _pair_section(draws)
    yield _sensitivity_section(subject.solution)
    yield _landscape_section(subject.solution)


def _least_known(solution: Solution, count: int, call: str) -> tuple[list[int], list[str]]:
    """Choose at most ``count`` free parameters, by standard error, with a note if that is not all of them."""
    local, size = solution.linearisation, solution.problem.space.size
    if size <= count:
        return list(range(size)), []
    with no_graph():
        relative_error = array(local.standard_error / local.span)
    chosen = sorted((-relative_error).argsort(kind="stable")[:count].tolist())
    which = f"Of the {size} parameters, these are the {count} that the data pin down least, beside their bounds."
    return chosen, [which, f"{call} draws them all."]


def _histogram_section(solution: Solution, draws: Draws) -> str:
    shown, notes = _least_known(solution, _MOST_HISTOGRAMS, "fit.plot_draws()")
    sentences = ["Each draw is the best fit to one reality that the data allow."]
    if solution.problem.space.prior is not None:
        sentences.append("Draws that follow their prior have learnt little from the data.")
    return section("Uncertainty of the parameters", sentences + notes, pictures([draws.histogram(i) for i in shown]))


def _pair_section(draws: Draws) -> str:
    pairs = draws.strongest_pairs()
    sentences = ["Where the draws lie along a line or a curve, the data fix a combination better than either part."]
    if len(pairs) > _MOST_PAIRS:
        sentences.append(f"Of the {len(pairs)} pairs, these are the {_MOST_PAIRS} most correlated.")
    panels = [draws.pair(*pair) for pair in pairs[:_MOST_PAIRS]]
    return section("The parameters in pairs", sentences, pictures(panels))


def _sensitivity_section(solution: Solution) -> str:
    title, problem = "Which parameters the data can see", solution.problem
    samples = default_samples(problem)
    timing = _Timing.of_simulator(solution, problem.data.x[problem.data.sample_rows(MOST_MEASUREMENTS)])
    while samples > FEWEST_SAMPLES and not timing.affords(calls_for(problem, samples)):
        samples //= 2
    if not timing.affords(calls_for(problem, samples)):
        return section(title, [timing.omission("the Sobol indices", calls_for(problem, samples), "fit.sensitivity()")])
    try:
        with no_graph():
            table, doubts = sobol_sensitivity(solution.linearisation, samples, None)
    except ValueError as error:  # the simulator fails nearly everywhere
        return section(title, [f"Left out. {error}"])
    sentences = [
        f"Sobol indices of the simulator at the measured settings, from {samples:,} samples over the ranges below. "
        "First-order is the share of its variance that a parameter causes alone, and total includes what it causes "
        "with others. The data can hardly see a parameter whose signal is well below the noise."
    ]
    parts = [html_warnings(doubts)] if doubts else []
    if len(table) > 1:
        parts.append(pictures([indices_panel(table.iloc[rows]) for rows in _in_columns(range(len(table)))]))
    return section(title, sentences, *parts, _sensitivity_table(table))


def _sensitivity_table(table: pd.DataFrame) -> str:
    rows = [["parameter", "first-order", "total", "error", "signal/noise", "range"]]
    for name, row in table.iterrows():
        indices = [f"{row[column]:.2f}" for column in ("first_order", "total_order", "error")]
        rows.append([str(name), *indices, f"{row['signal_to_noise']:.3g}", f"{row['low']:.4g} to {row['high']:.4g}"])
    return html_table(rows) if len(table) <= _LONG_TABLE else folded(html_table(rows))


def _landscape_section(solution: Solution) -> str:
    title, call, problem = "Loss landscape", "fit.plot_landscape()", solution.problem
    shown, notes = _least_known(solution, _MOST_PROFILES, call)
    landscapes = Landscapes(solution, COARSE)
    values = len(shown) * landscapes.values_a_panel
    timing = _Timing.of_simulator(solution, problem.simulator.sample)
    if timing.affords(values):  # only then is the loss worth timing, for one value of it takes many calls
        timing = _Timing(solution, landscapes.values)
    if not timing.affords(values):
        return section(title, [timing.omission("the landscape", values, call)])
    finer = Landscapes(solution)
    if timing.affords(_SPARE * len(shown) * finer.values_a_panel):
        landscapes = finer
    sentences = ["PK has a minimum wherever the misfit is stationary. PPK's penalty lifts the false ones."]
    if problem.space.prior is not None:
        sentences.append("Both include the prior.")
    panels = landscapes.panels()
    return section(title, sentences + notes, pictures([panels[i] for i in shown]))


# The page as a whole.

_TARGET = (
    "The estimate is of the parameters at which the simulator is closest to reality, {measure}. Where the simulator "
    "is imperfect these need not be the physical values."
)
_COLUMNS = {
    "rmse_simulator": ("simulator's RMSE", ".4g"),
    "rmse_left_out": ("prediction's RMSE", ".4g"),
    "covers": ("within the 95% band", ".0%"),
    "chi2": ("χ²", ".4g"),
}
"""The title and the format of each column of the validation."""
_OTHER_TARGET = "This method does not aim at the parameters that fit reality best, so it has no valid interval."


def _validation(result: Result) -> Iterator[str]:
    if result["validation"] is None:
        return
    sentences = ["The simulator's error is that of the calibrated simulator at the measurements."]
    if result["left_out"]:
        sentences.append(f"The prediction's is that of the corrected prediction on left-out {result['left_out']}.")
    figures = {name: {t: v for t, v in row.items() if v is not None} for name, row in result["validation"].items()}
    titles = list(next(iter(figures.values())))
    rows = [["response", *(_COLUMNS[title][0] for title in titles)]]
    rows += [[name, *(format(row[title], _COLUMNS[title][1]) for title in titles)] for name, row in figures.items()]
    table = html_table(rows)
    yield section("How well it fits", sentences, table if len(figures) <= MOST_NAMED else folded(table))


def render(subject: Subject) -> str:
    result = subject.result
    parts = [*_validation(result)]
    if "comparison" in result:
        parts.append(section("Other methods", ["On the same data."], summary.comparison_html(result["comparison"])))
    with plot_style():
        parts += [*data_sections(subject), *_parameter_sections(subject), *_emulator_sections(subject)]
    measure = "in mean square over the domain" if result["domain"] else "over all the responses"
    target = _OTHER_TARGET if subject.interval is None else _TARGET.format(measure=measure)
    return document(result, target, [*parts, *provenance(result)])
