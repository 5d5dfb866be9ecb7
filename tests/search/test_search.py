"""The best fit, whatever the bounds or the start."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchppk
from experiments import regressions
from experiments.problems import WAVE
from torchppk.model import calibration_model, steps
from torchppk.model.pilot import find_pilot, refine_pilot
from torchppk.model.posing import build_problem
from torchppk.problem.specification import parse_arguments

from ..helpers import close, covers, decay, decay_data, numpy_decay, said

X, Y = decay_data()
TIGHT = {"rate": (0.1, 3), "scale": (1, 10)}
NOTHING_ELSE = {"quadrature": None, "noise": None, "scales": None, "seed": 0, "device": None}


def calibrate(simulator, x=X, y=Y, bounds=None, **options):
    return torchppk.calibrate(simulator, x, y, bounds, progress=False, **options)


def least_squares(problem, bounds, **start):
    specification = parse_arguments(problem.simulator, problem.x, problem.y, bounds, None, **start, **NOTHING_ELSE)
    with torch.no_grad():
        return specification.space.report(find_pilot(build_problem(specification, problem.simulator), 0).point)


@pytest.fixture(scope="module")
def tight():
    return calibrate(decay, bounds=TIGHT)


@pytest.mark.parametrize("name", regressions.NIST)
def test_nists_answer_from_bounds_alone_and_from_a_start_alone(data, name):
    problem = regressions.nist(data, name)
    assert problem.excess(least_squares(problem, problem.bounds)) < 1 + 1e-6
    assert problem.excess(least_squares(problem, None, theta0=problem.starts[1])) < 1 + 1e-6


@pytest.mark.parametrize("name", ["MGH10", "Eckerle4"])
def test_a_form_of_noise_moves_ppk_little_and_least_squares_not_at_all(data, name):
    problem = regressions.nist(data, name)
    fits = torchppk.compare(problem.simulator, problem.x, problem.y, problem.bounds, methods=["ppk", "ls"])
    assert problem.excess(fits["ppk"].theta) < 1.5 and problem.excess(fits["ls"].theta) < 1 + 1e-6


@pytest.mark.parametrize(
    ("simulator", "ends", "start"),
    [
        (numpy_decay, (0, 1e3), None),
        (decay, (0, 1e6), None),
        (numpy_decay, (0, 1e12), None),
        (decay, (-1e6, 1e6), None),
        (numpy_decay, (0, math.inf), {"scale": 1, "rate": 1}),
        (decay, None, [1e3, 1e-3]),
        (decay, (None, None), [0, 0]),
    ],
)
def test_careless_bounds_and_starts_change_nothing(tight, simulator, ends, start):
    wide = calibrate(simulator, bounds=ends and dict.fromkeys(TIGHT, ends), theta0=start)
    close(wide.theta, tight.theta, rtol=1e-4)
    close(wide.draws().std(0), tight.draws().std(0), rtol=0.1)
    assert not wide.warnings


def test_a_start_between_finite_bounds_is_only_a_candidate():
    close(WAVE.calibrate(30, 0, theta0=[1.86]).theta, WAVE.theta, atol=0.01)


def test_with_no_bounds_the_start_chooses_among_twins():
    def shifted(x, theta):
        return torch.sin(3 * x[:, 0] + theta[0])

    y = shifted(X, [0.5]) + (Y - decay(X, [0.7, 5]))
    fit = calibrate(shifted, y=y, theta0={"phase": 7})
    close(fit.theta, [0.5 + 2 * math.pi], atol=0.02)
    assert fit.names == ["phase"] and not fit.warnings


def test_a_start_names_what_the_bounds_leave_out_and_survives_saving(tight, tmp_path):
    fit = calibrate(decay, bounds={"Scale": (0, None)}, theta0=pd.Series({"rate": 1.0, "scale": 2.0}))
    assert fit.to_dict()["bounds"] == {"rate": [None, None], "scale": [0, None]}
    close(fit.loss.theta, tight.theta, rtol=1e-4)
    fit.save(tmp_path / "fit")
    close(torchppk.load(tmp_path / "fit", decay).predict(X).upper, fit.predict(X).upper, rtol=1e-9)


@pytest.mark.parametrize(
    ("bounds", "start", "message"),
    [
        (None, None, "unless theta0 gives a start"),
        ({"rate": (0, math.inf), "scale": (1, 9)}, {"scale": 2}, "unless theta0 gives rate a start"),
        (TIGHT, {"rate": 1, "scal": 2}, "Did you mean 'scale'"),
        (TIGHT, [1, 2, 3], r"shape \(2,\)"),
        (TIGHT, [1, 20], "outside its bounds"),
        (None, [1, math.nan], "finite number"),
    ],
)
def test_a_bad_start_is_refused(bounds, start, message):
    with pytest.raises(ValueError, match=message):
        calibrate(decay, bounds=bounds, theta0=start)


def test_a_parameter_on_a_plateau_gets_a_warning():
    y = decay(X, [200.0, 5.0]) + (Y - decay(X, [0.7, 5]))
    fit = calibrate(decay, y=y, bounds={"rate": (0, 1e6), "scale": (0, 1e6)})
    assert said(fit, "The data", "rate")


def test_pinene_takes_few_calls(data):
    problem, calls = regressions.pinene(data), []

    def counted(x, theta):
        calls.append(theta)
        return problem.simulator(x, theta)

    rule = torchppk.Quadrature.gauss([(1230, 36420)], 12)  # fewer nodes make each call quick
    fit = calibrate(counted, problem.x, problem.y, problem.bounds, quadrature=rule, **problem.options)
    assert covers(fit.interval(), torch.tensor(problem.best)) and len(calls) <= 5000


@pytest.mark.parametrize("rule", ["nlo", "amp"])
@pytest.mark.parametrize(("n", "seed"), [(15, 0), (15, 1), (100, 2)])
def test_no_rule_for_eta_picks_the_wrong_basin(rule, n, seed):
    close(WAVE.calibrate(n, seed, "grid", eta=rule).theta, WAVE.theta, atol=0.01)


def test_hyperparameters_are_fitted_again_after_a_better_least_squares_point(monkeypatch):
    expected = WAVE.calibrate(30, 0)

    def trapped(problem, seed):
        found = find_pilot(problem, seed)
        return refine_pilot(problem, found.at(found.minima.new_tensor([[1.86]])))

    monkeypatch.setattr(calibration_model, "find_pilot", trapped)
    fit = WAVE.calibrate(30, 0)
    close(fit.noise, expected.noise, rtol=1e-3)
    close(fit.theta, expected.theta, rtol=1e-4)


def test_a_rounded_parameter_is_named_and_its_interval_spans_the_step():
    def tanks(x, theta):
        return stats.gamma.cdf(x[:, 0], round(float(theta[0])), scale=float(theta[1]))

    x = np.linspace(0.2, 10, 30)
    y = stats.gamma.cdf(x, 3, scale=1.2) + 0.005 * np.random.default_rng(2).standard_normal(30)
    fit = calibrate(tanks, x, y, {"tanks": (1, 8), "tau": (0.2, 4)})
    close(fit.interval()[0], [2.5, 3.5], atol=1e-6)
    close(fit.theta[1], 1.2, atol=0.01)
    assert said(fit, "steps in tanks") and len(fit.warnings) == 1


@pytest.mark.parametrize("step", [0.002, 0.05])
def test_fine_steps_do_not_stop_the_search(tight, step):
    def rounded(x, theta):
        return decay(x, torch.stack([(theta[0] / step).round() * step, theta[1]]))

    fit = calibrate(rounded, bounds=TIGHT)
    close(fit.theta[0], tight.theta[0], atol=step)
    assert said(fit, "steps in rate")
    assert fit.interval().diff()[0] >= max(0.999 * step, 0.7 * tight.interval().diff()[0])


def test_a_walk_that_runs_out_of_moves_describes_the_plateau_where_it_stopped(monkeypatch):
    walk, ends = steps._walk, []

    def from_afar(problem, objective, plateau):
        start = steps._Plateau(problem, plateau.middle + 5 * plateau.width * plateau.axis, plateau.parameter)
        last, points, _ = walk(problem, objective, start)
        ends.append((start.middle[0], last.middle[0], points[0, 0]))
        return walk(problem, objective, plateau)

    monkeypatch.setattr(steps, "_MOST_MOVES", 1)
    monkeypatch.setattr(steps, "_walk", from_afar)
    calibrate(lambda x, theta: decay(x, torch.stack([(20 * theta[0]).round() / 20, theta[1]])), bounds=TIGHT)
    start, last, described = ends[0]
    assert last < start
    close(described, last)


@pytest.mark.parametrize(
    ("constraint", "method", "rtol"),
    [
        (lambda t: t[0] - 0.6, "ls", 2e-3),
        (lambda t: t[0] + t[1] - 5.4, "ppk", 0.03),  # which aims at θ*, not at least squares
        (lambda t: t[0] * t[1] - 3, "ls", 2e-3),
    ],
)
def test_a_best_fit_on_the_edge_of_failure_is_found_and_said(constraint, method, rtol):
    def guarded(x, theta):
        if constraint(theta) > 0:
            raise ValueError("unstable")
        return numpy_decay(x, theta)

    def squares(theta):
        return np.square(numpy_decay(X, theta) - Y.numpy()).sum()

    best = optimize.minimize(
        squares, [0.5, 4], constraints={"type": "ineq", "fun": lambda t: -constraint(t)}, tol=1e-12
    )
    fit = calibrate(guarded, bounds=TIGHT, method=method)
    close(fit.theta, best.x, rtol=rtol)
    assert said(fit, "edge", "rate") and (fit.interval().diff() > 1e-5).all()


def test_no_interval_has_zero_width():
    pressed = calibrate(decay, bounds={"rate": (0.1, 0.5), "scale": (1, 10)})
    assert pressed.interval()[0, 0] < pressed.theta[0] == pressed.interval()[0, 1] == 0.5
    assert (calibrate(decay, y=decay(X, [0.7, 5.0]), bounds=TIGHT).interval().diff() > 0).all()


def test_a_minimum_that_only_one_start_reached_gets_a_warning():
    def tones(x, theta):
        return torch.sin(x * theta).sum(1)

    x = torch.from_numpy(np.random.default_rng(0).uniform(0, 30, (25, 4)))
    fit = calibrate(tones, x, tones(x, x.new_tensor([3.0, 7.0, 11.0, 17.0])) + Y[:25].sin(), [(1, 20)] * 4, method="ls")
    assert said(fit, "only once")


def test_steps_too_fine_to_matter_change_nothing(tight):
    def rounded_inside(x, theta):
        return decay(x, (1e5 * theta).round() / 1e5)

    def rounded_outside(x, theta):
        return numpy_decay(x, theta).round(3)

    for simulator in (rounded_inside, rounded_outside):
        fit = calibrate(simulator, bounds=TIGHT)
        close(fit.interval(), tight.interval(), rtol=1e-3)
        assert not fit.warnings
