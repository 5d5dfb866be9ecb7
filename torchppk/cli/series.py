"""Which rows of the measurements a function is given.

Where each row stands alone, an incomplete one is of no use and is left out. But a model of a river or a solver of an
ODE remembers the rows before, so it needs its warm-up and the gaps in the record, although they have no measurement.
"""

from __future__ import annotations

import inspect
from argparse import Namespace
from dataclasses import replace
from typing import Any

from ..calibration import calibrate
from ..files.study import Study
from ..files.wording import listing
from ..problem.problem import pose
from ..problem.simulator.arrangement import Anchored, Arrangement, Series
from ..problem.simulator.derivatives import computing
from ..problem.specification import specify
from .options import read_options
from .values import MEASURED

__all__ = ["choose_rows"]


def choose_rows(function: Any, study: Study, arguments: Namespace) -> Study:
    """``study`` if the function's rows stand alone, and otherwise the same with the rows that have no measurement."""
    whole, source = study.whole, arguments.field[0]
    if whole is None or whole.x.columns.empty:
        return study
    skipped = sorted(set(range(whole.y.index[0], whole.y.index[-1])) - set(study.all_lines))
    if len(whole.y) == len(study.y) and not skipped:
        return study

    lacking = whole.x.index[whole.x.isna().any(axis=1)].tolist()
    series = whole.without(lacking)
    series.y = series.y.astype("Float64")  # pandas' NA marks a gap as meant, whereas NaN is taken for an accident
    filled = whole.y.index[whole.x.notna().any(axis=1) | whole.y.notna().any(axis=1)]
    holes = [line for line in lacking if filled[0] <= line <= filled[-1]]  # a row of units or a footnote is none
    is_declared = (MEASURED, None) in arguments.domain
    if arguments.budget is not None:  # no run can be spared for a trial
        kind = Series.kind if is_declared else Arrangement.kind
    elif is_declared and not holes:
        kind = Series.kind
    else:
        kind = _kind_by_trial(function, series, arguments)

    if kind == Arrangement.kind:
        return study
    if holes and kind != Anchored.kind:  # a solver that chooses its own steps does not miss a row
        names = [name for name in whole.x if whole.x.loc[holes, name].isna().any()]
        raise ValueError(
            f"The simulator's rows depend on each other, so none can be left out, but row {listing(holes)} of "
            f"{source} has no {' or no '.join(names)}. Fill that in. The response may stay empty."
        )
    series.notes += _notes(series, lacking, skipped, source)
    return series


def _kind_by_trial(function: Any, series: Study, arguments: Namespace) -> str:
    """The kind of :class:`Arrangement` that a few calls show the function to need."""
    options = read_options(arguments, replace(series, notes=[]))
    if options.get("domain") == MEASURED:  # which would settle the matter without a trial
        del options["domain"]
    call = inspect.signature(calibrate).bind(function, series.x, series.y, **options)
    call.apply_defaults()
    with computing():
        specification = specify(**{name: call.arguments[name] for name in inspect.signature(specify).parameters})
        return pose(specification, function).simulator.arrangement.kind


def _notes(series: Study, lacking: list[int], skipped: list[int], source: str) -> list[str]:
    unmeasured = series.y.index[series.y.isna().all(axis=1)].tolist()
    notes = []
    if unmeasured:
        notes.append(
            f"The simulator also gets the {len(unmeasured)} row(s) of {source} that have no usable measurement "
            f"(row {listing(unmeasured)})."
        )
    if lacking:
        notes.append(f"Left out {len(lacking)} row(s) of {source} that lack a control (row {listing(lacking)}).")
    if skipped:
        notes.append(f"The series goes straight on across row {listing(skipped)} of {source}, where there are no data.")
    return notes
