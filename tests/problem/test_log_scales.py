"""Controls on a log scale: the measure, the default, the kernel, the checks and the files."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchppk
from torchppk import Quadrature

from ..helpers import close, kernel, said, tensor
from ..report.helpers import axes, curve
from .posing import pose, reloaded

F = np.geomspace(0.01, 100, 41)
BOUNDS = {"gain": (0, 4)}
RULE = Quadrature.gauss([(0.01, 100, "log")], 24)


def constant(x, theta):
    return theta[0] + 0 * x[:, 0]


def low_pass(x, theta):
    return theta[0] / (1 + x[:, 0])


def reality(f):
    return 2 / (1 + f) + 0.1 * np.sin(1.5 * np.log(f))


Y = reality(F) + np.random.default_rng(0).normal(0, 0.003, len(F))


@pytest.fixture(scope="module")
def fit():
    return torchppk.calibrate(low_pass, pd.DataFrame({"f": F}), Y, BOUNDS)


def test_the_best_constant_is_the_mean_over_the_logarithm():
    in_logs = torchppk.calibrate(constant, F, np.log10(F), [(-3, 3)], [(0.01, 100, "log")])
    linear = torchppk.calibrate(constant, F, np.log10(F), [(-3, 3)], [(0.01, 100)])
    close(in_logs.theta, [0.0], atol=0.01)
    close(linear.theta, [np.log10(np.linspace(0.01, 100, 100_000)).mean()], atol=0.25)  # few data lie above 10
    assert "(log scale)" in str(in_logs) and "log scale" not in str(linear)


@pytest.mark.parametrize(
    ("rule", "size", "error"), [("gauss", 20, 1e-10), ("sobol", 4096, 0.01), ("monte_carlo", 30_000, 0.05)]
)
def test_standard_rules_are_even_in_the_logarithm(rule, size, error):
    made = getattr(Quadrature, rule)({"f": (0.1, 1000, "log"), "t": (0, 2)}, size)
    close(made.weights @ made.nodes, [(1000 - 0.1) / np.log(1e4), 1], rtol=error)
    assert pose(constant, made.nodes[::19], made.nodes[::19, 1], [(0, 1)], quadrature=made).domain.log == [0]


@pytest.mark.parametrize(("kind", "error"), [(None, 1e-10), ("sobol", 0.02)])
def test_each_response_has_its_own_range_on_the_one_scale(kind, error):
    y = pd.DataFrame({"a": Y, "b": Y})
    problem = pose([low_pass, low_pass], {"f": F}, y, BOUNDS, {"a": [(0.1, 10, "log")]}, quadrature=kind)
    close(problem.quadrature.nodes[:, 0] @ problem.weights, [9.9 / np.log(100), 99.99 / np.log(1e4)], rtol=error)
    with pytest.raises(ValueError, match="f on a log scale for one response and on a linear scale for another"):
        pose([low_pass, low_pass], {"f": F}, y, BOUNDS, {"a": [(0.1, 10, "log")], "b": [(0.1, 10)]})


@pytest.mark.parametrize(
    ("values", "log"),
    [
        (F, True),
        (np.outer([1, 10, 100], [1, 2, 5]).ravel(), True),
        (np.repeat(2.0 ** np.arange(8), 3), True),
        (10 ** np.random.default_rng(0).uniform(-3, 1, 40), True),
        (np.geomspace(1, 20, 20), False),
        (np.arange(1, 1001) / 100, False),
        (np.random.default_rng(0).uniform(0, 10, 500), False),
        (np.random.default_rng(0).random(60) ** 3, False),
        (np.r_[1:21, 5000.0], False),
        (np.r_[0, F], False),
        (-F, False),
    ],
)
def test_the_default_goes_by_how_the_values_are_spread(values, log):
    problem = pose(constant, values, np.cos(values), BOUNDS)
    assert problem.domain.axes[0].log == log == ("log scale" in problem.remarks())


def test_the_default_yields_to_a_plain_range_and_to_even_nodes():
    assert pose(low_pass, F, Y, BOUNDS, "measured").domain.log == [0]
    assert pose(low_pass, F, Y, BOUNDS, quadrature=Quadrature(F)).domain.log == [0]
    assert pose(low_pass, F, Y, BOUNDS, [(0.01, 100)]).domain.log == []
    assert pose(low_pass, F, Y, BOUNDS, quadrature=Quadrature.gauss([(0.01, 100)], 30)).domain.log == []
    assert pose(low_pass, F, Y, BOUNDS, quadrature=Quadrature(np.linspace(0, 100, 30))).domain.log == []


def test_durations_take_a_log_scale_in_their_own_terms():
    x = pd.DataFrame({"age": pd.to_timedelta(F, unit="D")})
    (axis,) = pose(low_pass, x, Y, BOUNDS, {"age": (pd.Timedelta("12h"), 50, "log")}).domain.axes
    assert axis == (0.5, 50, (), True)


@pytest.mark.parametrize("loss", ["PPKLoss", "SGPLoss"])
def test_a_loss_is_that_of_the_same_problem_posed_in_logarithms(loss):
    ours = getattr(torchppk, loss)(low_pass, F, Y, BOUNDS, quadrature=RULE)
    rule = Quadrature(RULE.nodes.log(), RULE.weights)
    by_hand = getattr(torchppk, loss)(lambda u, t: low_pass(u.exp(), t), np.log(F), Y, BOUNDS, quadrature=rule)
    close(ours(tensor([[1.0], [2.5]])), by_hand(tensor([[1.0], [2.5]])), rtol=1e-4)


def test_a_users_kernel_gets_their_own_units():
    given = kernel(30.0)
    loss = torchppk.PPKLoss(low_pass, F, Y, BOUNDS, kernel=given, quadrature=RULE)
    x = tensor(F[:, None])
    close(loss.model.priors[0].covariance(x, x), given(x).to_dense(), rtol=1e-10)


def test_every_decade_is_predicted_with_its_slope(fit):
    f = tensor([0.01, 0.013, 0.3, 7.0, 100.0]).requires_grad_()
    predicted = fit.predict(f)
    close(predicted.mean, reality(f.detach().numpy()), atol=0.01)
    (slope,) = torch.autograd.grad(predicted.mean.sum(), f)
    above, below = (fit.predict(f.detach() * factor).mean for factor in (1 + 1e-5, 1 - 1e-5))
    close(slope, (above - below) / (2e-5 * f), rtol=1e-4)
    assert fit.warnings == []


def test_coverage_and_extrapolation_go_by_the_logarithm(fit):
    wider = torchppk.calibrate(low_pass, F, Y, BOUNDS, [(1e-6, 100, "log")])
    assert said(wider, "reaches past the data: 50%")
    with pytest.warns(torchppk.CalibrationWarning, match="extrapolates"):
        fit.predict([0.001])
    assert fit.predict([200.0]).mean.isfinite().all()


def test_the_plots_are_logarithmic(fit):
    ax = fit.plot(axes())
    assert ax.get_xscale() == fit.plot_residuals(axes(3))[0].get_xscale() == "log"
    close(curve(ax, "corrected")[:, 0], np.geomspace(0.01, 100, 80), rtol=1e-10)


@pytest.mark.parametrize(
    ("x", "domain", "message"),
    [
        (F, [(0, 100, "log")], "both its ends must be positive"),
        (F - 0.01, [(0.01, 100, "log")], "must be positive, but in the measurements it is 0"),
        (F, [(0.01, 100, "ln")], r"must be \(low, high\), \(low, high, 'log'\)"),
    ],
)
def test_a_log_domain_that_cannot_be(x, domain, message):
    with pytest.raises(ValueError, match=message):
        pose(low_pass, x, Y, BOUNDS, domain)


def test_a_saved_fit_keeps_the_scale(fit, tmp_path):
    loaded = reloaded(fit, tmp_path, low_pass)
    close(loaded.predict([0.02, 3.0]).upper, fit.predict([0.02, 3.0]).upper, rtol=1e-8)
    for each in (fit, loaded):
        with pytest.raises(ValueError, match="f is on a log scale, so it must be positive, but in x it is 0"):
            each.predict([1.0, 0.0])


def test_a_checkpoint_brings_its_scale():
    def build(*scale):
        return torchppk.PPKLoss(low_pass, F, Y, BOUNDS, [(0.01, 100, *scale)])

    for source, target in ((build("log"), build()), (build(), build("log"))):
        target.load_state_dict(source.state_dict())
        close(target(tensor([1.5])), source(tensor([1.5])), rtol=1e-9)
        assert target.problem.domain.log == source.problem.domain.log


def test_the_command_line_takes_a_log_scale(cli):
    status, out, _ = cli("design", "--bounds", "a=0:1", "--domain", "f=0.01:100:log", "--budget", 5)
    assert status == 0
    close(sorted(float(line.split(",")[0]) for line in out.split()[1:]), [0.01, 0.1, 1, 10, 100], rtol=1e-9)
    assert "LOW:HIGH:log" in cli("design", "--bounds", "a=0:1", "--domain", "f=1:10:ln")[2]
