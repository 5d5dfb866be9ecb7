"""Each part of the library on one device, against the CPU: `python -m tests.devices.tour DEVICE CASE PART...`.

The case is "small", "large" to treat every problem as if its algebra belonged on the device, or "float32" for a device
that has no float64.
"""

import contextlib
import copy
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchppk
from torchppk.model import mixture
from torchppk.problem import placement
from torchppk.simulators import budget, simulator

from ..helpers import BOUNDS, close, decay, decay_data, kernel
from ..test_docs import PAGES, examples
from ..training.models import Decay

X, Y = decay_data(14, noise=0.05)
RULE = torchppk.Quadrature.gauss([(0, 3)], 12)
QUIET = {"progress": False}


def agree(work, device, rtol=1e-3):
    """``work(device)`` gives tensors. They must lie there, and match the CPU's."""
    for there, here in zip(work(device), work("cpu"), strict=True):
        assert there.device.type == torch.device(device).type
        close(there.cpu().double(), here, rtol=max(rtol, 1e3 * torch.finfo(there.dtype).eps), atol=1e-9)


def results(fit, x=X[:3]):
    prediction = fit.predict(x)
    return [fit.theta, prediction.mean, prediction.upper, *([fit.interval()] if fit.has_interval else [])]


def methods(device):
    def work(device):
        compared = torchppk.compare(decay, X.to(device), Y.to(device), BOUNDS, quadrature=RULE, **QUIET)
        assert len(compared.fits) == 6
        return [tensor for fit in compared.fits.values() for tensor in results(fit)]

    agree(work, device)


def options(device):
    """A NumPy simulator with named controls, labels, a start, a prior and serial noise."""
    frame = pd.DataFrame({"t": X[:, 0], "metal": ["tin", "lead"] * 7})

    def simulator(x, theta):
        return theta["scale"] * np.exp(-np.asarray(theta["rate"]) * np.asarray(x["t"]))

    def work(device):
        given = {"theta0": {"rate": 1, "scale": 4}, "prior": {"rate": stats.norm(0.7, 0.02)}, "device": device}
        fit = torchppk.calibrate(simulator, frame, Y, noise=torchppk.Noise(serial="t"), **given, **QUIET)
        return results(fit, frame[:2])

    agree(work, device, rtol=0.01)


def emulators(device):
    """Curves, and a vector with no controls."""
    runs = np.random.default_rng(0).uniform([0.4, 4], [1, 6], (12, 2))
    curves = runs[:, 1:] * np.exp(-runs[:, :1] * X[:, 0].numpy())

    def work(device):
        along = torchppk.GPEmulator.fit(None, runs, curves, along={"t": X[:, 0]}, device=device)
        fit = torchppk.calibrate(along, X, Y, quadrature=RULE, device=device, **QUIET)
        vector = torchppk.GPEmulator.fit(None, runs, curves[:, :3])
        alone = torchppk.calibrate(vector, None, Y[:3], noise=0.05, device=device, **QUIET)
        return [*results(fit), *results(alone, None), along.posterior(X[:2], runs[:2]).mean]

    agree(work, device, rtol=0.01)


def campaign(device):
    def work(device):
        def solver(x, theta):
            return decay(x, theta) * torch.ones(1, device=device)

        with tempfile.TemporaryDirectory() as folder:
            expensive = torchppk.Expensive(solver, 7, Path(folder) / "runs.jsonl", initial=6, along="x")
            bounds = {"rate": (0.5, 0.9), "scale": 5}
            return [torchppk.calibrate(expensive, X, Y, bounds, quadrature=RULE, device=device, **QUIET).theta]

    agree(work, device, rtol=0.01)


def keeping(device):
    """Plots, the report, saving, and moving or training a loss."""
    fit = torchppk.calibrate(decay, X, Y, BOUNDS, quadrature=RULE, device=device, **QUIET)
    assert fit.plot(Figure().subplots()).lines
    with tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder) / "report.html")
        fit.save(Path(folder) / "fit")
        agree(lambda there: results(torchppk.load(Path(folder) / "fit", decay, device=there)), device, rtol=1e-9)
    loss = torchppk.PPKLoss(decay, X, Y, BOUNDS, quadrature=RULE, theta0=[1, 4])
    projected = torchppk.ProjectedKernel(kernel(1.0), decay, [0.7, 5], RULE)

    def work(device):
        moved = copy.deepcopy(loss).to(device)
        moved.load_state_dict(loss.state_dict())
        torchppk.LevenbergMarquardt(moved).step()
        return [moved.theta, moved.search().point, copy.deepcopy(projected).to(device)(X.to(device)).to_dense()]

    agree(work, device, rtol=1e-6)


def training(device):
    """A module on the device is trained there, and its fit is saved."""
    model, x, y = Decay().to(device), X.float().to(device), Y.float().to(device)
    loss = torchppk.PPKLoss(model, x, y, BOUNDS, quadrature=RULE)
    loss.load_state_dict(loss.state_dict())
    loss().backward()
    torchppk.LevenbergMarquardt(loss).step()
    fit = loss.to_fit(progress=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit")
        loaded = torchppk.load(Path(folder) / "fit", model, device=device)
    for there in (loss(), model.rate.grad, fit.state_dict()["rate"], *results(fit, x), *results(loaded), fit.loss()):
        assert there.device.type == torch.device(device).type
    close(fit.theta.cpu().double(), torchppk.calibrate(decay, X, Y, BOUNDS, quadrature=RULE, **QUIET).theta, rtol=1e-3)


PARTS = {part.__name__: part for part in (methods, options, emulators, campaign, keeping, training)}


def little_work(device, counts):
    """The README's first example launches little, and a step of training never waits."""
    names = {}
    exec(examples(PAGES[0])[0].split("fit =")[0], names)
    problem = names["simulator"], names["x"].to(device), names["y"].to(device), [(0, 3)], [(0, 5)]
    counts.clear()
    fit = torchppk.calibrate(*problem, **QUIET)
    assert repr(fit) and all(there.device.type == device for there in results(fit, [1.0, 2.5]))
    assert 0 < counts["operations"] < 4000 and 0 < counts["waits"] < 150, counts
    for loss in (torchppk.PPKLoss(*problem), torchppk.PPKLoss(Decay().to(device), X.to(device), Y.to(device), BOUNDS)):
        counts.clear()
        loss().backward()
        assert counts["operations"] and not counts["waits"], counts


if __name__ == "__main__":
    from . import accelerator

    torch.set_num_threads(1)
    # Each operation here costs ten times as much, and more of these would only repeat the same ones.
    mixture._member_count = lambda problem: 3
    simulator.choose_budget = lambda *sizes: budget.choose_budget(*sizes)._replace(draws=128, sweeps=2)
    warnings.simplefilter("ignore")
    device, case, *parts = sys.argv[1:]
    if case == "large":
        placement.LARGE = 0
    accelerator.RULES["float64"] = case != "float32"
    for name in parts:
        PARTS[name](device)
    if case == "small":
        simulator.choose_budget = budget.choose_budget
        little_work(device, accelerator.COUNTS)
    assert not accelerator.FAULTS, accelerator.FAULTS
    for fault in (lambda held: held + torch.ones(2), lambda held: held.cumsum(0)):
        accelerator.FAULTS.clear()
        with contextlib.suppress(RuntimeError):
            fault(torch.ones(2).to(sys.argv[1]))
        assert accelerator.FAULTS, "the device no longer notices faults"
