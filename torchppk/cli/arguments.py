"""The commands and their flags, parsed and checked before anything heavy is imported.

First come the functions that read one flag's value, then the checks of flags that conflict, and then the parser.
"""

from __future__ import annotations

import argparse
import math
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from .. import __version__

__all__ = ["MEASURED", "parse"]


MEASURED = "measured"
_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_DURATION = r"\d+:\d\d:\d\d(?:\.\d+)?"
_TIME_RANGES = (re.compile(f"({_DATE}):({_DATE})"), re.compile(f"({_DURATION}):({_DURATION})"))


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip() or not value.strip():
        raise ArgumentTypeError(f"{text!r} must be NAME=VALUE")
    return name.strip(), value.strip()


def names(text: str) -> list[str]:
    """Read ``a,b,c``. An empty name leaves its column out."""
    return [word.strip() for word in text.split(",")]


def _float(word: str) -> float:
    """Read a number, or return NaN if the word is not one."""
    try:
        return float(word)
    except ValueError:
        return math.nan


def _finite(word: str, text: str, forms: str) -> float:
    value = _float(word)
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    return value


def number(text: str) -> float:
    return _finite(text, text, "a number")


def number_or(*rules: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        return text if text in rules else _finite(text, text, f"a number or one of {', '.join(rules)}")

    return read


def numbers_by_name(text: str) -> list[tuple[str | None, float]]:
    """Read ``a=1``, ``a=1,k=2`` or ``1,2``. The name is None for a number that is given by position."""
    entries: list[tuple[str | None, float]] = []
    for word in text.split(","):
        name, _, value = word.rpartition("=")
        entries.append((name.strip() or None, _finite(value, text, "NAME=VALUE, or numbers as in 1,0.5")))
    return entries


def _in_order(low: float, high: float, text: str) -> tuple[float, float]:
    if low > high:
        raise ArgumentTypeError(f"{text!r} is reversed: the lower end comes first")
    return low, high


def bounds(text: str) -> tuple[str, Any]:
    """Read a parameter's range or fixed value. An end that is empty or ``inf`` leaves that side unbounded."""
    name, value = pair(text)
    forms = "NAME=LOW:HIGH, NAME=LOW:HIGH:log or NAME=VALUE"
    words = value.split(":")
    if len(words) == 1:
        return name, _finite(value, text, forms)
    scale = words[2:]
    lowest = "0" if scale else "-inf"
    low, high = _float(words[0] or lowest), _float(words[1] or "inf")
    if math.isnan(high - low) or scale not in ([], ["log"]):
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    return name, (*_in_order(low, high, text), *scale)


def domain(text: str) -> tuple[str, Any]:
    """Read a control's range, constant or levels. Labels and dates stay text. The word "measured" comes with None."""
    if text == MEASURED:
        return MEASURED, None
    name, value = pair(text)
    forms = "NAME=LOW:HIGH, NAME=LOW:HIGH:log, or levels as NAME=A,B,C"
    span = value.removesuffix(":log")
    scale = [] if span == value else ["log"]
    for pattern in _TIME_RANGES:
        ends = pattern.fullmatch(span)
        if ends:
            return name, (*ends.groups(), *scale)
    if ":" in span and "," not in span:
        low, _, high = span.partition(":")
        return name, (*_in_order(_finite(low, text, forms), _finite(high, text, forms), text), *scale)
    levels = [word.strip() for word in value.split(",")]
    if not all(levels) or ":" in value:
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    if any(math.isnan(_float(level)) for level in levels):
        return name, set(levels)
    numbers = [_finite(level, text, forms) for level in levels]
    return name, set(numbers) if len(numbers) > 1 else numbers[0]


def along(text: str) -> tuple[list[str], str | None]:
    """Read ``h=FILE``, ``x,y=FILE`` or ``h`` alone, as the controls' names and the file of their values, if any."""
    left, equals, file = text.partition("=")
    if not all(names(left)) or (equals and not file):
        raise ArgumentTypeError(f"{text!r} must be NAME=FILE, or NAME")
    return names(left), file or None


def prior(text: str) -> tuple[str, str]:
    """Split ``NAME=DISTRIBUTION(...)``. The distribution stays text, since reading it needs SciPy."""
    name, _, formula = text.partition("=")
    if not name.strip() or "(" not in formula:
        raise ArgumentTypeError(f"{text!r} must be NAME=DISTRIBUTION(...), as in 'a=norm(1.25, 0.02)'")
    return name.strip(), formula.strip()


def _name_conflicts(arguments: Namespace) -> Iterator[str]:
    for option in ("bounds", "domain", "where", "start", "prior", "scales"):
        names = [name for name, _ in getattr(arguments, option, [])]
        if None in names and any(names):
            yield f"--{option} takes every number by name, or every number by position"
        for name in filter(None, names):
            if names.count(name) > 1:
                yield f"--{option} gives {name!r} twice"
    domain = getattr(arguments, "domain", [])
    if (MEASURED, None) in domain and (len(domain) > 1 or arguments.command == "design"):
        yield "--domain measured goes with 'calibrate', and with no other --domain"


def _simulator_conflicts(arguments: Namespace) -> Iterator[str]:
    if not arguments.response and (arguments.along or not arguments.outputs):
        yield "the following arguments are required: --response"
    if not arguments.runs and not (arguments.bounds or arguments.start or arguments.prior):
        yield "--simulator and --program need --bounds NAME=LOW:HIGH or --start NAME=VALUE for each parameter"
    if arguments.output and not arguments.program:
        yield "--output names the table that --program writes. Did you mean --outputs or --out"
    if arguments.input and not arguments.program:
        yield "--input goes with --program"
    if arguments.run_columns and not arguments.runs:
        yield "--run-columns goes with --runs"


def _budget_conflicts(arguments: Namespace) -> Iterator[str]:
    if (arguments.budget is None) != (arguments.journal is None) or (arguments.program and not arguments.journal):
        yield "--budget and --journal go together, and --program needs both"
    if arguments.runs and arguments.journal:
        yield "--budget and --journal go with --simulator or --program, not with --runs"
    if arguments.workers < 1 or (arguments.workers > 1 and not arguments.program):
        yield "--workers takes a positive number, and goes with --program"
    if arguments.scheduler and (not arguments.journal or arguments.workers > 1):
        yield "--scheduler goes with --budget and --journal, in place of --workers"


def _output_conflicts(arguments: Namespace) -> Iterator[str]:
    outputs, fields = len(arguments.outputs), len(arguments.field)
    if outputs and not arguments.runs:
        yield "--outputs goes with --runs. For the table that a program writes, use --output"
    if not outputs and (arguments.runs_in or arguments.outputs_factor is not None):
        yield "--runs-in and --outputs-factor go with --outputs"
    if arguments.outputs_factor == 0:
        yield "--outputs-factor cannot be 0"
    if arguments.along and not outputs and not arguments.journal:
        yield "--along goes with --outputs or --budget. A long table of runs needs neither"
    if fields > 1 and (outputs != fields or arguments.along or arguments.groups or arguments.per):
        yield "several tables of measurements need an --outputs each, and take no --along, --groups or --per"
    if arguments.per and arguments.compare:
        yield "--per calibrates by one method, so it takes no --compare"
    if len({column for _, column in arguments.per}) > 1:
        yield "every --per must name the same column"
    if fields == 1 and (outputs > 1 or arguments.along) and outputs not in (0, len(arguments.response)):
        yield "give --outputs once for each --response, in the same order"
    along = [name for names, _ in arguments.along for name in names]
    for name in along:
        if along.count(name) not in (1, outputs):
            yield f"give --along {name} once, or once for each --outputs"


_TIMEOUT = 3600  # seconds, as in Program
_DEVICE = "cpu (default), cuda, ..."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchppk: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="torchppk", description="Calibrate an imperfect simulator against noisy measurements.")
    parser.add_argument("--version", action="version", version=f"torchppk {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_options, text in (
        ("demo", _demo, "calibrate a small synthetic case"),
        ("calibrate", _calibrate, "calibrate a simulator against a table of measurements"),
        ("design", _design, "write a table of runs to make by hand"),
        ("predict", _predict, "apply a saved fit to a table of new settings"),
    ):
        add_options(commands.add_parser(name, help=text, description=text.capitalize() + "."))
    arguments = parser.parse_args(argv)
    conflicts = [*_name_conflicts(arguments)]
    if arguments.command == "calibrate":
        conflicts += [*_simulator_conflicts(arguments), *_budget_conflicts(arguments), *_output_conflicts(arguments)]
    if conflicts:
        commands.choices[arguments.command].error(conflicts[0])
    return arguments


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--write", metavar="DIR", help="keep its field.csv and runs.csv here, as templates")
    _method_and_output(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    text = "the measurements: CSV, text, xlsx, npy, npz, mat, rda or rds (FILE:NAME picks a sheet or an array)"
    parser.add_argument("field", nargs="+", help=text)

    group = parser.add_argument_group("simulator (one of --runs, --simulator and --program)")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("--runs", metavar="TABLE", help="a table of runs, to be emulated")
    source.add_argument("--simulator", metavar="FILE.py:NAME", help="a Python function simulator(x, theta)")
    source.add_argument("--program", metavar="COMMAND", help="a command with {name} placeholders, run with no shell")
    _repeated(group, "--input", "FILE", "a file for the program, with {name} filled in, in a folder for each run")
    group.add_argument("--output", metavar="FILE", help="the table that the program writes in that folder")

    group = parser.add_argument_group("runs that give a curve, a field or several numbers")
    text = "the results of --runs, with a row or a column for each run; or a folder or pattern with a file for each"
    _repeated(group, "--outputs", "FILE", text)
    text = "the control along which a run gives its curve, and its values; x,y=FILE for a field"
    _repeated(group, "--along", "NAME[=FILE]", text, type=along)
    group.add_argument("--runs-in", choices=["rows", "columns"], help="which way round --outputs is, if it is square")
    text = "multiply --outputs by this, to bring them to the unit of the measurements"
    group.add_argument("--outputs-factor", type=number, metavar="NUMBER", help=text)

    group = parser.add_argument_group("a budget of runs")
    group.add_argument("--budget", type=int, metavar="N", help="run the simulator or program only N times")
    group.add_argument("--journal", metavar="FILE", help="where those runs are kept, and resumed from")
    text = f"for one run of the program (default: {_TIMEOUT})"
    group.add_argument("--timeout", type=float, default=_TIMEOUT, metavar="SECONDS", help=text)
    group.add_argument("--workers", type=int, default=1, metavar="N", help="runs of the program at a time (default: 1)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler")

    group = parser.add_argument_group("columns (each option can be repeated)")
    _repeated(group, "--response", "NAME", "the measured quantity")
    _repeated(group, "--where", "NAME=VALUE", "use only these rows", type=pair)
    _repeated(group, "--control", "NAME", "the controls, in order (default: the columns in both tables)")
    _repeated(group, "--parameter", "NAME", "the parameters (default: the columns only in the runs)")
    _repeated(group, "--ignore", "NAME", "leave this column out")

    group = parser.add_argument_group("parameters and domain (each option can be repeated)")
    text = "a parameter's range, which may reach inf; add :log for a log scale, or give one number to hold it fixed"
    _repeated(group, "--bounds", "NAME=LOW:HIGH", text, type=bounds)
    text = "a parameter's starting value, or all of them in order as 1,0.5; with a start, bounds may be left out"
    _repeated(group, "--start", "NAME=VALUE", text, "extend", type=numbers_by_name)
    text = "one of scipy.stats, as in 'a=norm(1.25, 0.02)', or a mixture, as in 'a=0.3*norm(1, 0.1) + 0.7*expon()'"
    _repeated(group, "--prior", "NAME=DISTRIBUTION(...)", text, type=prior)
    _repeated(group, "--constraint", "INEQUALITY", "a rule that the parameters obey, as in 'a + b < 1'")
    text = "a parameter that differs from specimen to specimen, and the column that names them, as in size=Tree"
    _repeated(group, "--per", "NAME=COLUMN", text, type=pair)
    text = (
        "a control's range, with :log for a log scale, or its levels as NAME=A,B,C "
        "(default: the range of the data, on a log scale if they are spread over decades); "
        "RESPONSE:NAME=... for one response; "
        "or the word 'measured', for a simulator that must see the measured rows whole and in order"
    )
    _repeated(group, "--domain", "NAME=LOW:HIGH", text, type=domain)
    text = "the misfit of a response that counts as one unit, or all of them in order as 1,0.5"
    _repeated(group, "--scales", "NAME=VALUE", text, "extend", type=numbers_by_name)

    group = parser.add_argument_group("noise (the forms combine, and what is not given is estimated)")
    text = "known standard deviations: a column, a number or RESPONSE=NUMBER, once or for each response"
    _repeated(group, "--noise", "NAME|SD", text)
    group.add_argument("--covariance", metavar="FILE", help="a known covariance, of the rows or of the responses")
    text = "the noise grows with the response (default: the evidence decides)"
    group.add_argument("--proportional", action=argparse.BooleanOptionalAction, help=text)
    group.add_argument("--counts", action="store_true", help="the variance grows with the mean, as that of counts does")
    serial = group.add_mutually_exclusive_group()
    text = "errors are correlated along this control (default: the evidence decides)"
    serial.add_argument("--serial", metavar="CONTROL", help=text)
    serial.add_argument("--no-serial", dest="serial", action="store_const", const=False, help="they are not")
    group.add_argument("--groups", metavar="COLUMN", help="rows with the same label here share an offset")
    group.add_argument("--heavy-tails", action="store_true", help="give less weight to outlying measurements")

    group = parser.add_argument_group("reading the files")
    _reading(group)
    group.add_argument("--run-columns", type=names, metavar="A,B,C", help="as --columns, for --runs")
    _method_and_output(parser)


def _design(parser: argparse.ArgumentParser) -> None:
    text = "a parameter's range; add :log for a log scale, or give one number to hold it fixed"
    _repeated(parser, "--bounds", "NAME=LOW:HIGH", text, type=bounds, required=True)
    _repeated(parser, "--constraint", "INEQUALITY", "a rule that every run's parameters obey, as in 'a + b < 1'")
    text = "a control's range of numbers or dates, with :log for a log scale, or its levels as NAME=A,B,C"
    _repeated(parser, "--domain", "NAME=LOW:HIGH", text, type=domain)
    _repeated(parser, "--response", "NAME", "an empty column to fill in")
    parser.add_argument("--budget", type=int, metavar="N", help="the number of runs (default: 10 for each input)")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--out", metavar="FILE", help="a new CSV file (default: standard output)")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a file from --save, --out or fit.save()")
    parser.add_argument("settings", nargs="?", help="a table with a column for each control, if there are any")
    parser.add_argument("--simulator", metavar="FILE.py:NAME", help="the function again, if the fit used one")
    parser.add_argument("--level", type=float, default=0.95, help="of the band (default: 0.95)")
    parser.add_argument("--device", help=_DEVICE)
    parser.add_argument("--out", metavar="FILE", help="a CSV file (default: standard output)")
    _reading(parser)


def _repeated(group: Any, flag: str, metavar: str, text: str, action: str = "append", **options: Any) -> None:
    group.add_argument(flag, action=action, default=[], metavar=metavar, help=text, **options)


def _reading(group: Any) -> None:
    text = "the names of the table's columns, where it has no header or a wrong one; a,,c leaves one out"
    group.add_argument("--columns", type=names, metavar="A,B,C", help=text)
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark, where 1,250 reads two ways")
    group.add_argument("--date-format", metavar="FORMAT", help="as in %%d/%%m/%%Y, where dates read two ways")


def _method_and_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--method", choices=["ppk", "pk", "l2", "ls", "ko", "sgp"], default="ppk", help="default: ppk")
    group.add_argument("--compare", action="store_true", help="also run all six methods side by side")
    text = "the penalty's weight, nlo or amp (default: 1)"
    group.add_argument("--eta", type=number_or("nlo", "amp"), default=1.0, help=text)
    text = "lambda, or ml (default), gcv, cv or rate"
    group.add_argument("--lam", type=number_or("ml", "gcv", "cv", "rate"), default="ml", help=text)
    group.add_argument("--search", choices=["global", "local"], help="local trusts the start and scans nothing")
    group.add_argument("--max-iterations", type=int, metavar="N", help="for each local search")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--device", help=_DEVICE)

    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="write report.html, result.json, predictions.csv and fit.ppk here")
    group.add_argument("--save", metavar="FILE", help="write the fit, for 'torchppk predict'")
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")
