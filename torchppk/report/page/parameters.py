"""The sections on the parameters: their uncertainty, which of them the data can see, and the loss."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ...estimation.solution import Solution
from ...problem.simulator.derivatives import computing
from ...uncertainty.sensitivity import FEWEST_SAMPLES, MOST_MEASUREMENTS, calls_for, default_samples, sobol_sensitivity
from ..plots.canvas import array
from ..plots.draws import Draws
from ..plots.indices import indices_panel
from ..plots.landscapes import COARSE, Landscapes
from ..subject import Subject
from ..tables import html_table, html_warnings
from .pictures import pictures
from .section import Pace, folded, in_columns, section

__all__ = ["parameter_sections"]

_MOST_HISTOGRAMS = 12
_MOST_PAIRS = 10  # which are all the pairs of five parameters
_MOST_PROFILES = 6
_SPARE = 3  # a finer landscape is drawn if there is time for it so many times over
_LONG_TABLE = 12  # rows


def parameter_sections(subject: Subject) -> Iterator[str]:
    if subject.interval is not None:
        draws = Draws(subject.findings, subject.interval, subject.solution.problem.space.prior)
        yield _histogram_section(subject.solution, draws)
        if len(draws.names) > 1:
            yield _pair_section(draws)
    yield _sensitivity_section(subject.solution)
    yield _landscape_section(subject.solution)


def _least_known(solution: Solution, count: int, call: str) -> tuple[list[int], list[str]]:
    """At most ``count`` of the free parameters, and a sentence if that is not all of them."""
    local, size = solution.linearisation, solution.problem.space.size
    if size <= count:
        return list(range(size)), []
    with computing():
        doubt = array(local.standard_error / local.span)
    chosen = sorted((-doubt).argsort(kind="stable")[:count].tolist())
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
    return section("The parameters in pairs", sentences, pictures([draws.pair(*pair) for pair in pairs[:_MOST_PAIRS]]))


def _sensitivity_section(solution: Solution) -> str:
    title, problem = "Which parameters the data can see", solution.problem
    samples = default_samples(problem)
    pace = Pace.of_simulator(solution, problem.data.x[problem.data.sample_rows(MOST_MEASUREMENTS)])
    while samples > FEWEST_SAMPLES and not pace.affords(calls_for(problem, samples)):
        samples //= 2
    if not pace.affords(calls_for(problem, samples)):
        return section(title, [pace.excuse("the Sobol indices", calls_for(problem, samples), "fit.sensitivity()")])
    try:
        with computing():
            table, doubts = sobol_sensitivity(solution.linearisation, samples)
    except ValueError as error:  # the simulator fails nearly everywhere
        return section(title, [f"Left out. {error}"])
    sentences = [
        f"Sobol indices of the simulator at the measured settings, from {samples:,} samples over the ranges below. "
        "First-order is the share of its variance that a parameter causes alone, and total includes what it causes "
        "with others. The data can hardly see a parameter whose signal is well below the noise."
    ]
    parts = [html_warnings(doubts)] if doubts else []
    if len(table) > 1:
        parts.append(pictures([indices_panel(table.iloc[list(rows)]) for rows in in_columns(range(len(table)))]))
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
    pace = Pace.of_simulator(solution, problem.simulator.sample)
    if pace.affords(values):  # only then is the loss worth timing, for one value of it takes many calls
        pace = Pace(solution, landscapes.values)
    if not pace.affords(values):
        return section(title, [pace.excuse("the landscape", values, call)])
    finer = Landscapes(solution)
    if pace.affords(_SPARE * len(shown) * finer.values_a_panel):
        landscapes = finer
    sentences = ["PK has a minimum wherever the misfit is stationary. PPK's penalty lifts the false ones."]
    if problem.space.prior is not None:
        sentences.append("Both include the prior.")
    panels = landscapes.panels()
    return section(title, sentences + notes, pictures([panels[i] for i in shown]))
