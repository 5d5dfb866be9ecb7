"""The public interface as plain data: names, signatures and flags. tests/files/released.json holds a release's."""

import argparse
import inspect
from unittest import mock

import gpytorch
import torch

import torchppk
from experiments.problems import EXACT
from torchppk.cli import main

LOSSES = ("PPKLoss", "PKLoss", "L2Loss", "LeastSquaresLoss", "KOLoss", "SGPLoss")
INHERITED = {*dir(torch.nn.Module()), *dir(gpytorch.Module())}


def signature(function):
    """[name, kind, default] for each parameter."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def examples():
    """An instance of each exported class, since some names exist only on instances."""
    x, y = EXACT.sample(12, 0)
    rule = torchppk.Quadrature.gauss(EXACT.domain, 12)
    comparison = torchppk.compare(EXACT.simulator, x, y, EXACT.bounds, methods=["ppk"])
    fit = comparison["ppk"]
    made = [comparison, fit, fit.predict(x), torchppk.Posterior(fit.loss), rule, EXACT.emulator(20, 0)]
    made += [torchppk.MaternKernel(), torchppk.Program(["solver"]), torchppk.Expensive(EXACT.simulator, 8, "runs")]
    made += [getattr(torchppk, name)(EXACT.simulator, x, y, EXACT.bounds, quadrature=rule) for name in LOSSES]
    for kind in (torchppk.ProjectedKernel, torchppk.OrthogonalKernel):
        made.append(kind(torchppk.MaternKernel().double(), EXACT.simulator, [1.0, 5.0], rule))
    return {type(item).__name__: item for item in made}


def members(instance):
    """The names without an underscore, each with its signature if it is a method."""
    found = {}
    for name in sorted(set(dir(instance)) - INHERITED | {"forward"} & set(dir(instance))):
        if not name.startswith("_"):
            member = getattr(instance, name)
            found[name] = signature(member) if inspect.ismethod(member) else None
    return found


def flags():
    """For each command, its arguments and their defaults."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=InterruptedError) as parse:
        try:
            main([])
        except InterruptedError:
            parser = parse.call_args.args[0]
    (commands,) = [action.choices for action in parser._actions if action.dest == "command"]
    return {
        name: {(action.option_strings or [action.dest])[-1]: repr(action.default) for action in command._actions}
        for name, command in commands.items()
    }


def describe():
    exported = {name: getattr(torchppk, name) for name in torchppk.__all__ if name != "CalibrationWarning"}
    return {
        "names": sorted(torchppk.__all__),
        "calls": {name: signature(item) for name, item in exported.items()},
        "members": {name: members(instance) for name, instance in examples().items()},
        "flags": flags(),
    }
