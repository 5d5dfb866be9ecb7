"""Reading a problem without solving it."""

import torch

import torchppk
from torchppk.model import posing as problem
from torchppk.problem.specification import parse_arguments


def pose(simulator, x, y, bounds=None, domain=None, **options):
    options = {"quadrature": None, "noise": None, "scales": None, "seed": 0, "device": None, **options}
    return problem.build_problem(parse_arguments(simulator, x, y, bounds, domain, **options), simulator)


def values_at(posed, theta, x=None):
    """The simulator as the library sees it, in the user's units, at ``x`` or the measured rows."""
    point = posed.space.to_point(torch.as_tensor(theta, dtype=torch.float64))
    return posed.simulator.at(posed.data.x if x is None else x)(point[None])[0] * posed.data.scale


def reloaded(fit, folder, simulator=None):
    fit.save(folder / "fit.ppk")
    return torchppk.load(folder / "fit.ppk", simulator)
