"""The commands and their options."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__

__all__ = ["parse"]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchppk: error: {message}. See '{self.prog} --help'.\n")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE")
    return name.strip(), value.strip()


def _numbers(words: Sequence[str], text: str, forms: str) -> list[float]:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} must be {forms}")
    return numbers


def _range(value: str, text: str, forms: str) -> Any:
    ends = _numbers(value.split(":", 1), text, forms)
    if ends[0] > ends[-1]:
        raise argparse.ArgumentTypeError(f"{text!r} is reversed: the lower end comes first")
    return tuple(ends) if len(ends) == 2 else ends[0]


def _bounds(text: str) -> tuple[str, Any]:
    name, value = _pair(text)
    log = value.count(":") == 2 and value.endswith(":log")
    entry = _range(value.removesuffix(":log") if log else value, text, "NAME=LOW:HIGH, NAME=LOW:HIGH:log or NAME=VALUE")
    return name, (*entry, "log") if log else entry


def _domain(text: str) -> tuple[str, Any]:
    (name, value), forms = _pair(text), "NAME=LOW:HIGH, or levels as NAME=A,B,C"
    return name, set(_numbers(value.split(","), text, forms)) if "," in value else _range(value, text, forms)


def _number_or(*rules: str) -> Callable[[str], float | str]:
    return lambda text: text if text in rules else _numbers([text], text, f"a number or one of {', '.join(rules)}")[0]


def _repeated(parser: Any, flag: str, metavar: str, text: str, **options: Any) -> None:
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=text, **options)


def _ranges(parser: Any, required: bool) -> None:
    text = "a parameter's range; add :log for a log scale, or give one number to hold it fixed"
    _repeated(parser, "--bounds", "NAME=LOW:HIGH", text, type=_bounds, required=required)
    text = "a control's range, or its levels as NAME=A,B,C" + " (default: the range of the data)" * (not required)
    _repeated(parser, "--domain", "NAME=LOW:HIGH", text, type=_domain, required=required)


def _results(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--method", choices=["ppk", "pk", "l2", "ls", "ko", "sgp"], default="ppk", help="default: ppk")
    group.add_argument("--compare", action="store_true", help="also run all six methods side by side")
    group.add_argument(
        "--eta", type=_number_or("nlo", "amp"), default=1.0, help="the penalty's weight, nlo or amp (default: 1)"
    )
    group.add_argument(
        "--lam",
        type=_number_or("ml", "gcv", "cv", "rate"),
        default="ml",
        help="lambda, or ml (default), gcv, cv or rate",
    )
    group.add_argument("--max-iterations", type=int, metavar="N", help="for each local search")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--device", help="cpu (default), cuda, ...")
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="write report.html, result.json, predictions.csv and fit.ppk here")
    group.add_argument("--save", metavar="FILE", help="write the fit, for 'torchppk predict'")
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")


def _calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("field", help="the measurements: CSV, TSV, text, xlsx, rda or rds (FILE:NAME picks a sheet)")
    group = parser.add_argument_group("simulator (one of --runs, --simulator and --program)")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("--runs", metavar="TABLE", help="a table of runs, to be emulated")
    source.add_argument("--simulator", metavar="FILE.py:NAME", help="a Python function simulator(x, theta)")
    source.add_argument("--program", metavar="COMMAND", help="a command with {name} placeholders, run with no shell")
    group.add_argument("--budget", type=int, metavar="N", help="run the simulator or program only N times")
    group.add_argument("--journal", metavar="FILE", help="where those runs are kept, and resumed from")
    group.add_argument(
        "--timeout", type=float, default=3600, metavar="SECONDS", help="for one run of the program (default: 3600)"
    )
    group.add_argument("--workers", type=int, default=1, metavar="N", help="runs of the program at a time (default: 1)")
    group = parser.add_argument_group("columns (each option can be repeated)")
    _repeated(group, "--response", "NAME", "the measured quantity", required=True)
    _ranges(group, required=False)
    _repeated(group, "--where", "NAME=VALUE", "use only these rows", type=_pair)
    _repeated(group, "--control", "NAME", "the controls, in order (default: the columns in both tables)")
    _repeated(group, "--parameter", "NAME", "the parameters (default: the columns only in the runs)")
    _repeated(group, "--ignore", "NAME", "leave this column out")
    _repeated(group, "--noise", "NAME|SD", "known measurement errors: a column, or one standard deviation")
    _results(parser)


def _check(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    for option in ("bounds", "domain", "where"):
        names = [name for name, _ in getattr(arguments, option, [])]
        if repeated := [name for name in names if names.count(name) > 1]:
            parser.error(f"--{option} gives {repeated[0]!r} twice")
    if arguments.command != "calibrate":
        return
    if not arguments.runs and not arguments.bounds:
        parser.error("--simulator and --program need --bounds NAME=LOW:HIGH for each parameter")
    if (arguments.budget is None) != (arguments.journal is None) or (arguments.program and not arguments.journal):
        parser.error("--budget and --journal go together, and --program needs both")
    if arguments.runs and arguments.journal:
        parser.error("--budget and --journal go with --simulator or --program, not with --runs")
    if arguments.workers < 1 or (arguments.workers > 1 and not arguments.program):
        parser.error("--workers takes a positive number, and goes with --program")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="torchppk", description="Calibrate an imperfect simulator against noisy measurements.")
    parser.add_argument("--version", action="version", version=f"torchppk {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text.capitalize() + ".")

    demo = command("demo", "calibrate a small synthetic case")
    demo.add_argument("--write", metavar="DIR", help="keep its field.csv and runs.csv here, as templates")
    _results(demo)
    _calibrate(command("calibrate", "calibrate a simulator against a table of measurements"))
    design = command("design", "write a table of runs to make by hand")
    _ranges(design, required=True)
    _repeated(design, "--response", "NAME", "an empty column to fill in", required=True)
    design.add_argument("--budget", type=int, metavar="N", help="the number of runs (default: 10 for each input)")
    design.add_argument("--seed", type=int, default=0, help="default: 0")
    design.add_argument("--out", metavar="FILE", help="a new CSV file (default: standard output)")
    predict = command("predict", "apply a saved fit to a table of new settings")
    predict.add_argument("fit", help="a file from --save, --out or fit.save()")
    predict.add_argument("settings", help="a table with a column for each control")
    predict.add_argument("--simulator", metavar="FILE.py:NAME", help="the function again, if the fit used one")
    predict.add_argument("--level", type=float, default=0.95, help="of the band (default: 0.95)")
    predict.add_argument("--device", help="cpu (default), cuda, ...")
    predict.add_argument("--out", metavar="FILE", help="a CSV file (default: standard output)")
    arguments = parser.parse_args(argv)
    _check(commands.choices[arguments.command], arguments)
    return arguments
