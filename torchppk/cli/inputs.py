"""Turning the flags and the files of ``torchppk calibrate`` into the data and the options of a calibration."""

from __future__ import annotations

import ast
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from torchppk_emulators.shared.names import fold, hint, match_keys

from ..files.cells import to_number
from ..files.headers import ColumnNaming, NoHeader
from ..files.matrices import Grid, Matrix, read_grid, read_matrix
from ..files.run_files import is_many_files, read_run_files
from ..files.run_outputs import as_curves, as_responses
from ..files.study import Choices, Study, arrange, read_covariance
from ..files.tables import ReadOptions, Table, read_table, why_not_an_input
from ..problem.noise.declaration import Noise
from .arguments import MEASURED

__all__ = ["Results", "file_conventions", "read_options", "read_study"]


# Priors, which are read from their syntax tree and never evaluated as code.

_ALIASES = {"normal": "norm", "gaussian": "norm"}
_WORDS = {"inf": math.inf, "pi": math.pi}
_BRACKET = 1e-9  # a mixture's quantile lies between those of its components; this margin allows for rounding
_WEIGHT_ROUNDING = 0.011  # three weights of 0.33 are meant to sum to 1


class Mixture:
    """A finite mixture of SciPy's frozen distributions, which SciPy's own ``Mixture`` does not accept."""

    def __init__(self, weights: Sequence[float], parts: Sequence[Any]) -> None:
        self.weights, self.parts = np.array(weights) / sum(weights), parts

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        each = np.stack([part.logpdf(values) for part in self.parts], -1)
        return special.logsumexp(each + np.log(self.weights), -1)

    def cdf(self, value: float) -> float:
        return self.weights @ [part.cdf(value) for part in self.parts]

    def ppf(self, share: float) -> float:
        ends = [part.ppf(share) for part in self.parts]
        margin = _BRACKET * max(map(abs, ends)) + sys.float_info.min
        return optimize.brentq(
            lambda value: self.cdf(value) - share, min(ends) - margin, max(ends) + margin, xtol=margin
        )

    def median(self) -> float:
        return self.ppf(0.5)

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.parts), strict=True)
        return min(lows), max(highs)

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        each = np.stack([part.rvs(size=size, random_state=random_state) for part in self.parts])
        chosen = random_state.choice(len(self.parts), size=size, p=self.weights)
        return np.take_along_axis(each, chosen[None], 0)[0]


def read_distribution(text: str) -> Any:
    """Read ``norm(1, 0.1)``, or a mixture such as ``0.3*norm(1, 0.1) + 0.7*gamma(2, scale=3)``."""
    try:
        terms = _terms(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ValueError(f"--prior cannot read {text!r}. Write it as in norm(1.25, 0.02).") from None
    weights, parts = zip(*map(_weighted, terms), strict=True)
    if all(weight is None for weight in weights):
        return parts[0] if len(parts) == 1 else Mixture([1.0] * len(parts), parts)
    if None in weights or min(weights) <= 0 or abs(sum(weights) - 1) > _WEIGHT_ROUNDING:
        raise ValueError(f"In --prior {text!r}, each term needs a positive weight, and the weights must sum to 1.")
    return Mixture(weights, parts)


def _terms(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _terms(node.left) + _terms(node.right)
    return [node]


def _weighted(term: ast.expr) -> tuple[float | None, Any]:
    if isinstance(term, ast.BinOp) and isinstance(term.op, ast.Mult):
        return _number(term.left), _frozen(term.right)
    return None, _frozen(term)


def _frozen(call: ast.expr) -> Any:
    text = ast.unparse(call)
    if not isinstance(call, ast.Call):
        raise ValueError(f"In --prior, {text!r} is no distribution. Write it as in norm(1.25, 0.02).")
    family = _family(ast.unparse(call.func))
    by_position = [_number(argument) for argument in call.args]
    by_name = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    usage = f"{family.name}({', '.join(filter(None, [family.shapes, 'loc', 'scale']))})"
    try:
        frozen = family(*by_position, **by_name)
    except TypeError:
        raise ValueError(f"In --prior, {text} has the wrong arguments. SciPy's form is {usage}.") from None
    if np.isnan(frozen.support()).any():
        raise ValueError(f"In --prior, an argument of {text} is out of range. SciPy's form is {usage}.")
    return frozen


def _family(name: str) -> Any:
    families = {key: value for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)}
    short = name.removeprefix("scipy.").removeprefix("stats.").lower()
    short = _ALIASES.get(short, short)
    if short not in families:
        nearest = hint(short, families)
        advice = nearest if nearest.endswith("?") else "Common ones are norm, lognorm, uniform, gamma and beta."
        raise ValueError(f"In --prior, {name!r} is no continuous distribution of scipy.stats. {advice}")
    return families[short]


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(str(node.value))
    if isinstance(node, ast.Name) and node.id in _WORDS:
        return _WORDS[node.id]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand)
    raise ValueError(f"In --prior, {ast.unparse(node)!r} must be a plain number.")


# The options.

_MARKS = {"point": ".", "comma": ",", None: None}
_PASSED_ON = ("search", "max_iterations", "seed", "device", "lam", "eta")
_TAIL = 0.025  # the prior probability on each side of the interval that a note reports


def file_conventions(arguments: Namespace) -> ReadOptions:
    return ReadOptions(_MARKS[arguments.decimal], arguments.date_format)


def read_options(arguments: Namespace, study: Study) -> dict[str, Any]:
    """Return the options of ``calibrate`` but for ``method``. What the user should check joins the study's notes."""
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    options["bounds"] = _by_parameter(dict(arguments.bounds), study, "--bounds") or None
    options["theta0"] = _start(arguments, study)
    options["prior"] = _priors(arguments, study)
    options["constraints"] = arguments.constraint or None
    if study.specimens is not None:
        options["per"] = dict.fromkeys(_by_parameter(dict(arguments.per), study, "--per"), study.specimens.name)
    options["domain"] = _domain(arguments, study)
    options["noise"] = _noise(arguments, study)
    options["scales"] = _for_each_response(arguments.scales, study, "--scales")
    if not arguments.runs and not options["bounds"] and options["theta0"] is None:
        options["bounds"] = dict.fromkeys(options["prior"])  # the priors alone name the parameters
    return {name: value for name, value in options.items() if value is not None}


def _by_parameter(entries: dict[str, Any], study: Study, flag: str) -> dict[str, Any]:
    """Spell the parameters' names as the table of runs does, if there is one."""
    return match_keys(entries, study.parameters, flag, "a parameter") if study.parameters else entries


def _start(arguments: Namespace, study: Study) -> dict[str, float] | list[float] | None:
    if not arguments.start:
        return None
    if arguments.start[0][0] is None:
        return [value for _, value in arguments.start]
    return _by_parameter(dict(arguments.start), study, "--start")


def _priors(arguments: Namespace, study: Study) -> dict[str, Any] | None:
    priors = {}
    for name, text in arguments.prior:
        prior = priors[name] = read_distribution(text)
        # SciPy's arguments surprise people: uniform(1, 3) reaches 4.
        low, high = prior.ppf(_TAIL), prior.ppf(1 - _TAIL)
        study.notes.append(f"The prior of {name}, {text}, has 95% of its weight from {low:.4g} to {high:.4g}.")
    return _by_parameter(priors, study, "--prior") or None


def _domain(arguments: Namespace, study: Study) -> dict[str, Any] | str | None:
    if (MEASURED, None) in arguments.domain:
        return MEASURED
    entries: dict[str | None, dict[str, Any]] = {}
    for name, entry in arguments.domain:
        response, control = _split_domain_name(name, arguments.response)
        entries.setdefault(response, {})[control] = entry
    spelt = {key: match_keys(given, list(study.x), "--domain", "a control") for key, given in entries.items()}
    shared = spelt.pop(None, {})
    if not spelt:
        return shared or None
    own = match_keys(spelt, list(study.y), "--domain", "a response")
    return {response: shared | own.get(response, {}) for response in study.y}


def _split_domain_name(name: str, responses: Sequence[str]) -> tuple[str | None, str]:
    """Split ``RESPONSE:CONTROL``. For a control alone the response is None, and the domain serves them all."""
    response, colon, control = name.partition(":")
    if colon and fold(response) in map(fold, responses):
        return response.strip(), control.strip()
    return None, name


def _for_each_response(entries: Sequence[tuple[str | None, float]], study: Study, flag: str) -> list[float] | None:
    """Put numbers given by name or by position in the order of the responses. One unnamed number serves them all."""
    responses = list(study.y)
    if not entries:
        return None
    if entries[0][0] is None:
        if len(entries) not in (1, len(responses)):
            raise ValueError(f"{flag} gives {len(entries)} numbers for {len(responses)} response(s).")
        return [value for _, value in entries] * (len(responses) // len(entries))
    given = match_keys(dict(entries), responses, flag, "a response")
    for name in responses:
        if name not in given:
            raise ValueError(f"{flag} gives no number for the response {name!r}.")
    return [given[name] for name in responses]


def _stated_noise(arguments: Namespace) -> list[tuple[str | None, float]] | None:
    """Return the standard deviations that ``--noise`` gives as numbers, or None if it names columns instead."""
    entries = []
    for text in arguments.noise:
        name, _, value = text.rpartition("=")
        number = to_number(value.strip(), ".")
        if number is None:
            return None
        entries.append((name.strip() or None, number))
    if len({name is None for name, _ in entries}) > 1:
        raise ValueError("--noise takes every number by name, or every number by position.")
    return entries


def _noise(arguments: Namespace, study: Study) -> Any:
    sd = study.sd
    stated = _for_each_response(_stated_noise(arguments) or [], study, "--noise")
    if stated:  # repeat them for each row, since a plain list is ambiguous if y is square
        sd = np.tile(stated, (len(study.y), 1))
    forms = {
        "covariance": arguments.covariance and read_covariance(arguments.covariance, study, _MARKS[arguments.decimal]),
        "proportional": arguments.proportional,
        "counts": arguments.counts or None,
        "serial": arguments.serial,
        "groups": None if study.groups is None else study.groups.to_numpy(),
        "heavy_tails": arguments.heavy_tails or None,
    }
    declared: dict[str, Any] = {name: value for name, value in forms.items() if value is not None}
    return Noise(sd, **declared) if declared else sd


# The measurements and the runs.


@dataclass
class Results:
    """The outputs of the runs, to which one emulator is fitted."""

    values: pd.DataFrame
    """It has a row for each run, indexed as the study's runs are, and a column for each response or grid point."""
    grid: Grid


def read_study(arguments: Namespace, mentioned: Sequence[str]) -> tuple[Study, list[Results]]:
    """Read the measurements and any runs. ``mentioned`` holds the names that the simulator asks for."""
    choices, reading = _choices(arguments, mentioned), file_conventions(arguments)
    fields = [_read_field(source, arguments, choices, reading) for source in arguments.field]
    if not arguments.runs:
        return arrange(fields[0], None, choices), []
    wanted = [*choices.bounded, *choices.parameters, *fields[0].columns] if arguments.outputs else arguments.response
    design = read_table(arguments.runs, wanted, ColumnNaming("--run-columns", arguments.run_columns), reading)
    if not arguments.outputs:
        study = arrange(fields[0], design, choices)
        assert study.runs is not None
        if study.x.columns.empty:
            return study, [Results(study.runs[list(study.y)], {})]
        # With controls each response has its own emulator, and so its own lengthscales.
        return study, [Results(study.runs[[name]], {}) for name in study.y]
    if len(fields) == 1:
        return _with_outputs(fields[0], design, arguments.outputs, arguments, choices)
    pairs = zip(fields, arguments.outputs, strict=True)
    parts = [_with_outputs(field, design, [outputs], arguments, choices) for field, outputs in pairs]
    return _side_by_side(parts, arguments.field)


def _choices(arguments: Namespace, mentioned: Sequence[str]) -> Choices:
    parameters = [name for name, _ in (*arguments.bounds, *arguments.start, *arguments.prior) if name]
    ranged = [name for name, entry in arguments.domain if entry is not None]
    controls = [_split_domain_name(name, arguments.response)[1] for name in ranged]
    return Choices(
        responses=arguments.response,
        controls=arguments.control,
        parameters=arguments.parameter,
        ignored=arguments.ignore,
        where=arguments.where,
        noise=arguments.noise if _stated_noise(arguments) is None else [],
        groups=arguments.groups,
        specimens=arguments.per[0][1] if arguments.per else None,
        bounded=parameters,
        ranged=[*controls, arguments.serial] if arguments.serial else controls,
        mentioned=mentioned,
        along=list(dict.fromkeys(name for names, _ in arguments.along for name in names)),
        separate_outputs=bool(arguments.outputs),
    )


def _read_field(source: str, arguments: Namespace, choices: Choices, reading: ReadOptions) -> Table:
    try:
        return read_table(source, choices.responses, ColumnNaming("--columns", arguments.columns), reading)
    except NoHeader:
        if choices.responses:
            raise
    values = read_matrix(source, decimal=reading.decimal).values  # all are responses, so they need no names
    rows = values.T if values.shape[1] == 1 else values.reshape(len(values), -1)
    columns = {f"y{j + 1}": ["" if np.isnan(v) else v for v in column.tolist()] for j, column in enumerate(rows.T)}
    return Table(source, columns, list(range(1, len(rows) + 1)))


def _with_outputs(
    field: Table, design: Table, sources: Sequence[str], arguments: Namespace, choices: Choices
) -> tuple[Study, list[Results]]:
    """Read runs whose inputs are in the table ``design`` and whose outputs are in the files ``sources``."""
    decimal, wanted = file_conventions(arguments).decimal, [*(choices.responses or field.columns), *choices.along]
    one_each = len(sources) == len(choices.responses)
    matrices = {
        i: read_matrix(source, [wanted[i], *wanted] if one_each else ["", *wanted], decimal)
        for i, source in enumerate(sources)
        if not is_many_files(source)
    }
    if not choices.responses:
        choices = replace(choices, responses=_likely_responses(field, design, matrices.get(0), choices))
    selected = deepcopy(design)  # the outputs go with the design as it was written, before any row is left out
    study = arrange(field, selected, choices)
    assert study.runs is not None
    results = []
    for i, source in enumerate(sources):
        responses = [study.y.columns[i]] if one_each else list(study.y)
        grid = {field.find(name): values for name, values in _grid(arguments, i).items()}
        if i not in matrices:
            outputs = read_run_files(source, design, responses, grid, decimal)
        elif grid:
            outputs = as_curves(matrices[i], design, grid, arguments.runs_in)
        else:
            outputs = as_responses(matrices[i], design, responses, arguments.runs_in)
        values = outputs.values * (arguments.outputs_factor or 1.0)
        frame = pd.DataFrame(values, design.lines, None if choices.along else responses)
        results.append(Results(frame.loc[study.runs.index], outputs.grid))
        study.notes += outputs.notes
    return study, results


def _likely_responses(field: Table, design: Table, matrix: Matrix | None, choices: Choices) -> list[str]:
    """Guess the responses: the measured columns that the outputs name too, or else all that have no other role."""
    spoken_for = {
        field.get(name) for name in (*choices.noise, *choices.ignored, choices.groups or "", choices.specimens or "")
    }
    spoken_for |= {field.get(name) for name, _ in choices.where}
    left = [name for name in field.columns if name not in spoken_for and not design.get(name)]
    left = [name for name in left if not why_not_an_input(field, name)]
    if not left:
        raise ValueError(f"No column of {field.source} is left to be a response. Name one with --response.")
    ways = [] if matrix is None else [matrix, matrix.transposed()]
    return [name for name in left if any(way.place(name) is not None for way in ways)] or left


def _grid(arguments: Namespace, position: int) -> dict[str, np.ndarray | None]:
    """Read the grid of the ``--outputs`` at this ``position``. A control that has no file of values gets None."""
    choices: dict[str, list[np.ndarray | None]] = {}
    for names, source in arguments.along:
        grid = read_grid(names, source, file_conventions(arguments).decimal) if source else {}
        for name in names:
            choices.setdefault(name, []).append(grid.get(name))
    return {name: given[position if len(given) > 1 else 0] for name, given in choices.items()}


def _side_by_side(parts: list[tuple[Study, list[Results]]], sources: Sequence[str]) -> tuple[Study, list[Results]]:
    """Join several experiments that have no controls into one. Each response's name gets its experiment's number."""
    ys, sds, outputs, notes = [], [], [], []
    roles: dict[str, str] = {}
    for number, ((study, results), source) in enumerate(zip(parts, sources, strict=True), start=1):
        if not study.x.columns.empty:
            raise ValueError(f"{source} has the control {study.x.columns[0]!r}, so put the measurements in one table.")
        y = study.y.reset_index(drop=True).add_suffix(f"_{number}")
        ys.append(y)
        if study.sd is not None:
            sds.append(pd.DataFrame(np.broadcast_to(study.sd, y.shape)))
        outputs.append(results[0].values.add_suffix(f"_{number}"))
        roles |= {f"{name}_{number}" if name in study.y else name: role for name, role in study.roles.items()}
        notes += [*study.notes, f"The responses of {source} end in _{number}."]
    y = pd.concat(ys, axis=1)
    sd = pd.concat(sds, axis=1).to_numpy() if sds else None
    joined = replace(parts[0][0], x=y[[]], y=y, sd=sd, roles=roles, notes=list(dict.fromkeys(notes)))
    return joined, [Results(pd.concat(outputs, axis=1), {})]
