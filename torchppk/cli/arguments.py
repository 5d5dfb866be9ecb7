"""The commands and their options."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import values
from .conflicts import first_conflict

__all__ = ["parse"]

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
    conflict = first_conflict(arguments)
    if conflict:
        commands.choices[arguments.command].error(conflict)
    return arguments


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--write", metavar="DIR", help="keep its field.csv and runs.csv here, as templates")
    _method(parser.add_argument_group("method"))
    _output(parser.add_argument_group("output"))


def _calibrate(parser: argparse.ArgumentParser) -> None:
    text = "the measurements: CSV, text, xlsx, npy, npz, mat, rda or rds (FILE:NAME picks a sheet or an array)"
    parser.add_argument("field", nargs="+", help=text)
    _simulator(parser.add_argument_group("simulator (one of --runs, --simulator and --program)"))
    _outputs_of_runs(parser.add_argument_group("runs that give a curve, a field or several numbers"))
    _budget(parser.add_argument_group("a budget of runs"))
    _roles(parser.add_argument_group("columns (each option can be repeated)"))
    _parameters_and_domain(parser.add_argument_group("parameters and domain (each option can be repeated)"))
    _noise(parser.add_argument_group("noise (the forms combine, and what is not given is estimated)"))
    reading = parser.add_argument_group("reading the files")
    _reading(reading)
    reading.add_argument("--run-columns", type=values.names, metavar="A,B,C", help="as --columns, for --runs")
    _method(parser.add_argument_group("method"))
    _output(parser.add_argument_group("output"))


def _design(parser: argparse.ArgumentParser) -> None:
    text = "a parameter's range; add :log for a log scale, or give one number to hold it fixed"
    _repeated(parser, "--bounds", "NAME=LOW:HIGH", text, type=values.bounds, required=True)
    text = "a control's range of numbers or dates, with :log for a log scale, or its levels as NAME=A,B,C"
    _repeated(parser, "--domain", "NAME=LOW:HIGH", text, type=values.domain)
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


def _simulator(group: Any) -> None:
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("--runs", metavar="TABLE", help="a table of runs, to be emulated")
    source.add_argument("--simulator", metavar="FILE.py:NAME", help="a Python function simulator(x, theta)")
    source.add_argument("--program", metavar="COMMAND", help="a command with {name} placeholders, run with no shell")
    _repeated(group, "--input", "FILE", "a file for the program, with {name} filled in, in a folder for each run")
    group.add_argument("--output", metavar="FILE", help="the table that the program writes in that folder")


def _outputs_of_runs(group: Any) -> None:
    _repeated(group, "--outputs", "FILE", "the results of --runs, with a row or a column for each run")
    text = "the control along which a run gives its curve, and its values; x,y=FILE for a field"
    _repeated(group, "--along", "NAME[=FILE]", text, type=values.along)
    group.add_argument("--runs-in", choices=["rows", "columns"], help="which way round --outputs is, if it is square")
    text = "multiply --outputs by this, to bring them to the unit of the measurements"
    group.add_argument("--outputs-factor", type=values.number, metavar="NUMBER", help=text)


def _budget(group: Any) -> None:
    group.add_argument("--budget", type=int, metavar="N", help="run the simulator or program only N times")
    group.add_argument("--journal", metavar="FILE", help="where those runs are kept, and resumed from")
    text = f"for one run of the program (default: {_TIMEOUT})"
    group.add_argument("--timeout", type=float, default=_TIMEOUT, metavar="SECONDS", help=text)
    group.add_argument("--workers", type=int, default=1, metavar="N", help="runs of the program at a time (default: 1)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler")


def _roles(group: Any) -> None:
    _repeated(group, "--response", "NAME", "the measured quantity")
    _repeated(group, "--where", "NAME=VALUE", "use only these rows", type=values.pair)
    _repeated(group, "--control", "NAME", "the controls, in order (default: the columns in both tables)")
    _repeated(group, "--parameter", "NAME", "the parameters (default: the columns only in the runs)")
    _repeated(group, "--ignore", "NAME", "leave this column out")


def _parameters_and_domain(group: Any) -> None:
    text = "a parameter's range, which may reach inf; add :log for a log scale, or give one number to hold it fixed"
    _repeated(group, "--bounds", "NAME=LOW:HIGH", text, type=values.bounds)
    text = "a parameter's starting value, or all of them in order as 1,0.5; with a start, bounds may be left out"
    _repeated(group, "--start", "NAME=VALUE", text, "extend", type=values.numbers_by_name)
    text = "one of scipy.stats, as in 'a=norm(1.25, 0.02)', or a mixture, as in 'a=0.3*norm(1, 0.1) + 0.7*expon()'"
    _repeated(group, "--prior", "NAME=DISTRIBUTION(...)", text, type=values.prior)
    text = (
        "a control's range, with :log for a log scale, or its levels as NAME=A,B,C "
        "(default: the range of the data, on a log scale if they are spread over decades); "
        "RESPONSE:NAME=... for one response; "
        "or the word 'measured', for a simulator that must see the measured rows whole and in order"
    )
    _repeated(group, "--domain", "NAME=LOW:HIGH", text, type=values.domain)
    text = "the misfit of a response that counts as one unit, or all of them in order as 1,0.5"
    _repeated(group, "--scales", "NAME=VALUE", text, "extend", type=values.numbers_by_name)


def _noise(group: Any) -> None:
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


def _reading(group: Any) -> None:
    text = "the names of the table's columns, where it has no header or a wrong one; a,,c leaves one out"
    group.add_argument("--columns", type=values.names, metavar="A,B,C", help=text)
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark, where 1,250 reads two ways")
    group.add_argument("--date-format", metavar="FORMAT", help="as in %%d/%%m/%%Y, where dates read two ways")


def _method(group: Any) -> None:
    group.add_argument("--method", choices=["ppk", "pk", "l2", "ls", "ko", "sgp"], default="ppk", help="default: ppk")
    group.add_argument("--compare", action="store_true", help="also run all six methods side by side")
    text = "the penalty's weight, nlo or amp (default: 1)"
    group.add_argument("--eta", type=values.number_or("nlo", "amp"), default=1.0, help=text)
    text = "lambda, or ml (default), gcv, cv or rate"
    group.add_argument("--lam", type=values.number_or("ml", "gcv", "cv", "rate"), default="ml", help=text)
    group.add_argument("--max-iterations", type=int, metavar="N", help="for each local search")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--device", help=_DEVICE)


def _output(group: Any) -> None:
    group.add_argument("--out", metavar="DIR", help="write report.html, result.json, predictions.csv and fit.ppk here")
    group.add_argument("--save", metavar="FILE", help="write the fit, for 'torchppk predict'")
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")
