"""A domain for each response, and controls that keep to a few combinations."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, optimize

import torchppk
from torchppk.problem.axes import read_axes
from torchppk.problem.domain import Domain

from ..helpers import close, said
from .posing import pose, reloaded

T = np.r_[np.linspace(0, 20, 20), np.linspace(0, 2, 10)]
EARLY = np.arange(30) >= 20
Y = pd.DataFrame({"long": np.where(EARLY, np.nan, np.exp(-0.3 * T)), "short": np.where(EARLY, 1 + 0.4 * T, np.nan)})
Y += 0.002 * np.random.default_rng(0).standard_normal((30, 2))


def both(x, theta):
    return torch.stack([torch.exp(-theta[0] * x[:, 0]), torch.exp(theta[0] * x[:, 0])], 1)


def fails_late(x, theta):
    return both(x, theta) + torch.stack([0 * x[:, 0], 0 * (theta[0] * (2 - x[:, 0] + 1e-9)).sqrt()], 1)


def best_rate():
    def misfit(k):
        long = integrate.quad(lambda t: (np.exp(-0.3 * t) - np.exp(-k * t)) ** 2, 0, 20)[0] / 20
        return long + integrate.quad(lambda t: (1 + 0.4 * t - np.exp(k * t)) ** 2, 0, 2)[0] / 2

    return optimize.minimize_scalar(misfit, bounds=(0, 1)).x


@pytest.mark.parametrize("simulator", [both, fails_late])
def test_each_response_is_judged_where_it_was_measured(simulator, tmp_path):
    fit = torchppk.calibrate(simulator, {"t": T}, Y, {"k": (0.01, 1)}, scales=[1, 1])
    close(fit.theta, [best_rate()], atol=0.002)
    assert fit.interval().diff() < 0.01 and not said(fit, "fail")
    again = reloaded(fit, tmp_path, simulator)
    assert again.to_dict()["remarks"]["domain of short"] == "t in [0, 2]"
    close(again.loss(), fit.loss(), rtol=1e-8)
    with pytest.warns(torchppk.CalibrationWarning, match="extrapolates for short"):
        again.predict([10.0])


@pytest.mark.parametrize(
    ("domain", "tops"),
    [([(0, 5)], [5, 5]), ({"Short": {"t": (0, 1)}}, [20, 1]), ({"short": [(0, 1)], "long": [(0, 9)]}, [9, 1])],
)
def test_the_user_may_give_one_domain_or_one_for_each(domain, tops):
    problem = pose(both, {"t": T}, Y, [(0, 1)], domain)
    close(2 * problem.quadrature.nodes[:, 0] @ problem.weights, tops, rtol=1e-10)


def mean_wave(axis):
    """Of 2 + cos 3x."""
    if axis.levels:
        return 2 + np.cos(3 * np.array(axis.levels)).mean()
    return 2 + (np.sin(3 * axis.high) - np.sin(3 * axis.low)) / (3 * (axis.high - axis.low))


@pytest.mark.parametrize(
    ("boxes", "kind", "error"),
    [
        ([[(0, 20)], [(0, 0.01)], [(19, 30)], [5]], None, 1e-7),
        ([[(0, 2), {1, 2}], [(1, 3), {2, 3}], [2, 3]], None, 1e-7),
        ([[(0, 2), (0, 1)], [(1, 3), (0.5, 0.6)], [(0, 3), 1]], None, 1e-6),
        ([[(0, 2), (0, 1)], [(1, 3), (0.5, 0.6)], [(0, 3), 1]], "sobol", 0.01),
        ([[(0, 1)] * 5, [(0.1, 0.9)] * 5, [(0.5, 2)] * 5], None, 0.02),
    ],
)
def test_one_rule_is_accurate_on_every_box(boxes, kind, error):
    domain = Domain([read_axes(box) for box in boxes], kind)
    rule = domain.standard_rule()
    means = (2 + torch.cos(3 * rule.nodes)).prod(1) @ domain.weights(rule, len(boxes))
    close(means, [np.prod([mean_wave(axis) for axis in box]) for box in domain.boxes], rtol=error)
    assert len(rule.nodes) < len(domain.finer(rule).nodes) < 4096


def test_emulators_on_different_grids():
    rates = pd.DataFrame({"k": np.linspace(0.1, 0.6, 12)})
    emulators = {
        name: torchppk.GPEmulator.fit(None, rates, np.exp(sign * rates.to_numpy() * grid), along={"t": grid})
        for name, sign, grid in (("short", 1, np.linspace(0, 2, 9)), ("long", -1, np.linspace(0, 20, 41)))
    }
    fit = torchppk.calibrate(emulators, {"t": T}, Y, scales=[1, 1])
    close(fit.theta, [best_rate()], atol=0.003)
    assert not said(fit, "extrapolat")


BALLS = pd.DataFrame({"radius": [0.12, 0.038, 0.11, 0.0485], "density": [84, 626, 1304, 380.9]})
GRID = pd.DataFrame({"radius": [0.1, 0.1, 0.2, 0.2, 0.3, 0.3], "density": [1, 3, 1, 3, 1, 3.0]})


def drops(run_balls, field_balls, domain=None):
    rng = np.random.default_rng(0)
    runs = run_balls.loc[run_balls.index.repeat(4)]
    runs = runs.assign(h=rng.uniform(0, 9, len(runs)), drag=rng.random(len(runs)))
    emulator = torchppk.GPEmulator.fit(
        runs[["radius", "h", "density"]], runs[["drag"]], runs.h + runs.drag, nugget=False
    )
    field = field_balls.merge(pd.DataFrame({"h": [1.0, 4, 8]}), how="cross")
    return pose(emulator, field, field.h, None, domain)


@pytest.mark.parametrize("field", [BALLS, BALLS[:3], BALLS.astype("float32"), GRID])
def test_a_few_balls_are_not_a_box(field):
    problem = drops(GRID if field is GRID else BALLS, field)
    balls, ball = problem.quadrature.nodes[:, [0, 2]].unique(dim=0, return_inverse=True)
    close(balls, np.unique(field.to_numpy(float), axis=0))
    close(np.bincount(ball, problem.weights[:, 0]), [1 / len(field)] * len(field), rtol=1e-10)
    assert problem.remarks()["combinations"].startswith(f"radius, density: the {len(field)} ")
    assert not problem.domain.axes[1].levels


@pytest.mark.parametrize(
    ("field", "domain"),
    [
        (BALLS.assign(density=BALLS.density[::-1].to_numpy()), None),
        (BALLS, {"radius": (0.04, 0.12), "density": (90, 900)}),
    ],
)
def test_other_balls_or_the_users_domain_make_a_box(field, domain):
    assert "combinations" not in drops(BALLS, field, domain).remarks()
