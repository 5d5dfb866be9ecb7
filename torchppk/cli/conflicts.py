"""Options that do not go together. They are refused before anything heavy is imported."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from .values import MEASURED

__all__ = ["first_conflict"]


def first_conflict(arguments: Namespace) -> str | None:
    checks = [_in_names]
    if arguments.command == "calibrate":
        checks += [_in_the_simulator, _in_the_budget, _in_the_outputs]
    return next((message for check in checks for message in check(arguments)), None)


def _in_names(arguments: Namespace) -> Iterator[str]:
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


def _in_the_simulator(arguments: Namespace) -> Iterator[str]:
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


def _in_the_budget(arguments: Namespace) -> Iterator[str]:
    if (arguments.budget is None) != (arguments.journal is None) or (arguments.program and not arguments.journal):
        yield "--budget and --journal go together, and --program needs both"
    if arguments.runs and arguments.journal:
        yield "--budget and --journal go with --simulator or --program, not with --runs"
    if arguments.workers < 1 or (arguments.workers > 1 and not arguments.program):
        yield "--workers takes a positive number, and goes with --program"
    if arguments.scheduler and (not arguments.journal or arguments.workers > 1):
        yield "--scheduler goes with --budget and --journal, in place of --workers"


def _in_the_outputs(arguments: Namespace) -> Iterator[str]:
    outputs, fields = len(arguments.outputs), len(arguments.field)
    if outputs and not arguments.runs:
        yield "--outputs goes with --runs. For the table that a program writes, use --output"
    if not outputs and (arguments.runs_in or arguments.outputs_factor is not None):
        yield "--runs-in and --outputs-factor go with --outputs"
    if arguments.outputs_factor == 0:
        yield "--outputs-factor cannot be 0"
    if arguments.along and not outputs and not arguments.journal:
        yield "--along goes with --outputs or --budget. A long table of runs needs neither"
    if fields > 1 and (outputs != fields or arguments.along or arguments.groups):
        yield "several tables of measurements need an --outputs each, and take no --along or --groups"
    if fields == 1 and (outputs > 1 or arguments.along) and outputs not in (0, len(arguments.response)):
        yield "give --outputs once for each --response, in the same order"
    along = [name for names, _ in arguments.along for name in names]
    for name in along:
        if along.count(name) not in (1, outputs):
            yield f"give --along {name} once, or once for each --outputs"
