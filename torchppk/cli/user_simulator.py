"""The simulator that the flags describe, and the columns and rows of the measurements that it is given.

The simulator is a set of emulators of a table of runs, a Python function or a program, with or without a budget.
"""

from __future__ import annotations

import ast
import importlib.util
import inspect
import math
import os
import re
import shlex
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import Any

import torch

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.names import hint

from ..calibration import calibrate
from ..campaigns.expensive import Expensive
from ..campaigns.program import Program
from ..campaigns.workers import connect
from ..files.cells import listing
from ..files.matrices import read_grid
from ..files.study import Study
from ..fit import Fit
from ..model.posing import build_problem
from ..problem.specification import parse_arguments
from ..simulators.derivatives import no_graph
from ..simulators.row_policies import AnchoredRows, RowPolicy, WholeSeries
from ..simulators.simulator import silent
from .arguments import MEASURED
from .inputs import Results, file_conventions, read_options

__all__ = [
    "check_positions",
    "choose_rows",
    "columns_asked_for",
    "describe_positions",
    "emulate",
    "placeholders",
    "users_function",
    "with_budget",
]


_MODULE = "_torchppk_simulator"  # the name under which the user's file is imported
_PLACEHOLDER = re.compile(r"\{([^{}\n]+)\}")


@contextmanager
def users_function(reference: str | None) -> Iterator[Any]:
    """Load ``FILE.py:NAME``. Within the block it can import its neighbours, and what it prints goes to stderr."""
    if reference is None:
        yield None
        return
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(_MODULE, file)
    if spec is None or spec.loader is None:
        raise ValueError(f"--simulator must be FILE.py:NAME, as in model.py:simulate, not {reference!r}.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    folder = str(Path(file).resolve().parent)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            try:
                spec.loader.exec_module(module)
            except (Exception, SystemExit) as error:
                raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from None
            if not hasattr(module, name):
                known = [key for key, value in vars(module).items() if callable(value)]
                raise ValueError(f"{file} has no function {name!r}. {hint(name, known) if known else ''}")
            yield getattr(module, name)
    finally:
        sys.path.remove(folder)
        sys.modules.pop(_MODULE, None)


def columns_asked_for(function: Any) -> list[str | int]:
    """List each name in ``x["t"]`` and each position in ``x[:, 0]``, where ``x`` is the function's first argument."""
    try:
        x = next(iter(inspect.signature(function).parameters))
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (TypeError, ValueError, OSError, SyntaxError, StopIteration):  # it has no source of its own
        return []
    keys = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript) and ast.unparse(node.value) == x:
            last = node.slice.elts[-1] if isinstance(node.slice, ast.Tuple) else node.slice
            keys += last.elts if isinstance(last, ast.List) else [last]
    return [key.value for key in keys if isinstance(key, ast.Constant) and isinstance(key.value, str | int)]


# A function that takes its controls by position.

_CLEARLY = 2.0  # a ratio of two root mean square misfits that is too large for a mere difference between methods
_MOST_SWAPS = 6  # each costs a fit by least squares
_NUDGE = 0.1  # a column that does not vary is moved by this share of its size
_ADVICE = "Name the controls, in the simulator's order, with --control."


def describe_positions(study: Study) -> str:
    places = ", ".join(f"x[:, {i}] = {name}" for i, name in enumerate(study.x))
    return f"The simulator gets {places}. To choose other columns or another order, use --control."


def check_positions(
    fit: Fit, simulator: Any, study: Study, options: dict[str, Any], asked_for: Sequence[str | int]
) -> list[str]:
    """Check a function that takes its controls by position, from a table that has more columns than it uses.

    The table's first spare column could then pass for ``x[:, 0]``. So each unused column is tried in the place of a
    used one, by least squares. If it fits clearly better that is an error, and if about as well a warning is returned.
    """
    names = list(study.x)
    if isinstance(simulator, Expensive):  # no run can be spared, so its source must tell
        unused = [name for i, name in enumerate(names) if asked_for and i not in asked_for]
        return [f"The simulator seems to make no use of {', '.join(unused)}. {_ADVICE}"] if unused else []
    used = [i for i in range(len(names)) if _is_used(fit, i)]
    spare = [i for i, name in enumerate(names) if i not in used and study.x[name].nunique() > 1]
    warnings = []
    for taken, other in islice(product(used, spare), _MOST_SWAPS):
        order = list(names)
        order[taken], order[other] = names[other], names[taken]
        ours, theirs = _misfit(fit), _least_misfit(simulator, study, order, options)
        doubt = f"The simulator took {names[taken]!r} as x[:, {taken}] and made no use of {names[other]!r}"
        if _CLEARLY * theirs < ours:
            raise ValueError(f"{doubt}, which fits far better in that place. {_ADVICE}")
        if theirs < _CLEARLY * ours:
            warnings.append(f"{doubt}, which fits about as well in that place. {_ADVICE}")
    return warnings


def _outputs(fit: Fit, x: torch.Tensor) -> torch.Tensor:
    """Return the function's outputs (n, k) at the estimate, calling it on ``x`` just as it is."""
    (adapter,) = fit.loss.problem.simulator.adapters
    with no_graph(), torch.no_grad():
        return adapter.at(x, silent)(fit._findings.theta[None])[0]


def _is_used(fit: Fit, column: int) -> bool:
    data = fit.loss.problem.data
    x = data.x if _outputs(fit, data.x).isfinite().any() else data.settings  # a solver may need its rows sorted
    moved = x.clone()
    moved[:, column] = x[:, column].roll(1)
    if moved.equal(x):
        moved[:, column] += _NUDGE * (x[:, column].abs() + 1)
    try:
        return not torch.allclose(_outputs(fit, moved), _outputs(fit, x), rtol=0, atol=0, equal_nan=True)
    except (ValueError, RuntimeError):  # it objects to the change
        return True


def _misfit(fit: Fit) -> float:
    problem = fit.loss.problem
    data = problem.data
    with no_graph(), torch.no_grad():
        outputs = problem.at_data(problem.space.to_point(fit._findings.theta)[None])[0]
    return float((data.y / data.scale - outputs[data.setting]).square().nanmean().sqrt())


def _least_misfit(simulator: Any, study: Study, order: list[str], options: dict[str, Any]) -> float:
    """Return the least-squares misfit with the columns in this ``order``, or infinity if the simulator fails."""
    try:
        return _misfit(calibrate(simulator, study.x[order], study.y, **options, method="ls", progress=False))
    except (ValueError, RuntimeError):
        return math.inf


# The rows that a function is given.


def choose_rows(function: Any, study: Study, arguments: Namespace) -> Study:
    """Return ``study`` if the function's rows stand alone, and otherwise add the rows that have no measurement.

    Where each row stands alone, an incomplete one is of no use. But a model of a river or a solver of an ODE
    remembers the rows before, so it needs its warm-up and the gaps in the record.
    """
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
    holes = [line for line in lacking if filled[0] <= line <= filled[-1]]  # units and footnotes do not count
    is_declared = (MEASURED, None) in arguments.domain
    if arguments.budget is not None:  # no run can be spared for a trial
        kind = WholeSeries.kind if is_declared else RowPolicy.kind
    elif is_declared and not holes:
        kind = WholeSeries.kind
    else:
        kind = _kind_by_trial(function, series, arguments)

    if kind == RowPolicy.kind:
        return study
    if holes and kind != AnchoredRows.kind:  # a solver that chooses its own steps does not miss a row
        names = [name for name in whole.x if whole.x.loc[holes, name].isna().any()]
        raise ValueError(
            f"The simulator's rows depend on each other, so none can be left out, but row {listing(holes)} of "
            f"{source} has no {' or no '.join(names)}. Fill that in. The response may stay empty."
        )
    series.notes += _notes(series, lacking, skipped, source)
    return series


def _kind_by_trial(function: Any, series: Study, arguments: Namespace) -> str:
    """Return the kind of :class:`RowPolicy` that a few calls show the function to need."""
    options = read_options(arguments, replace(series, notes=[]))
    if options.get("domain") == MEASURED:  # that would settle the matter without a trial
        del options["domain"]
    call = inspect.signature(calibrate).bind(function, series.x, series.y, **options)
    call.apply_defaults()
    with no_graph():
        specification = parse_arguments(
            **{name: call.arguments[name] for name in inspect.signature(parse_arguments).parameters}
        )
        return build_problem(specification, function).simulator.row_policy.kind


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


# Emulators, programs and budgets.


def emulate(study: Study, results: list[Results], bounds: dict[str, Any], device: str | None) -> list[GPEmulator]:
    assert study.runs is not None
    log = [name for name, entry in bounds.items() if isinstance(entry, tuple) and "log" in entry]
    controls = [name for name in study.x if name in study.runs]
    emulators = []
    for result in results:
        runs = study.runs.loc[result.values.index]
        x, theta = runs[controls] if controls else None, runs[study.parameters]
        y = result.values.to_numpy() if result.grid else result.values
        emulators.append(GPEmulator.fit(x, theta, y, along=result.grid or None, log=log, device=device))
    return emulators


def placeholders(arguments: Namespace) -> list[str]:
    """List each ``{name}`` in the program's command and input files."""
    files = [path for name in arguments.input for path in (Path(name), *Path(name).rglob("*")) if path.is_file()]
    texts = [arguments.program or "", *(path.read_text("utf-8", errors="replace") for path in files)]
    return [name for text in texts for name in _PLACEHOLDER.findall(text)]


def with_budget(function: Any, arguments: Namespace, stack: ExitStack) -> Expensive:
    """Wrap the function, or the program if ``function`` is None, as ``Expensive``. ``stack`` ends the workers."""
    executor, workers = None, arguments.workers
    if arguments.scheduler:
        executor = stack.enter_context(connect(arguments.scheduler))
        workers = sum(executor.nthreads().values())
        sys.modules.pop(_MODULE, None)  # so that the function is pickled by value: the workers cannot import its file
    elif workers > 1:
        executor = stack.enter_context(ThreadPoolExecutor(workers))
    simulator = function
    if function is None:
        command = arguments.program.replace("\\", "\\\\") if os.name == "nt" else arguments.program
        simulator = Program(shlex.split(command), arguments.timeout, inputs=arguments.input, output=arguments.output)
    expensive = Expensive(simulator, arguments.budget, arguments.journal, executor=executor, along=_along(arguments))
    expensive.batch = max(expensive.batch, workers)
    return expensive


def _along(arguments: Namespace) -> list[str] | dict[str, Any] | None:
    if not any(source for _, source in arguments.along):
        return [name for names, _ in arguments.along for name in names] or None
    if not all(source for _, source in arguments.along):
        raise ValueError("Give every --along a file of its values, or none.")
    grids = [read_grid(names, source, file_conventions(arguments).decimal) for names, source in arguments.along]
    return {name: values for grid in grids for name, values in grid.items()}
