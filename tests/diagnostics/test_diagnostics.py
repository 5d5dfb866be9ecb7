"""Each doubt fires where it should, and none does on a healthy problem."""

import pytest
import torch

import torchppk
from experiments.problems import EXACT, LINE, PARK, RIPPLE, TUO_WU, WAVE

from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, said, tensor


@pytest.mark.parametrize("problem", [WAVE, PARK, TUO_WU, LINE, EXACT], ids=lambda p: p.name)
def test_a_healthy_problem_has_no_warning(problem):
    assert problem.calibrate(40, 1).warnings == []


def test_a_good_emulator_has_no_warning():
    assert EXACT.calibrate(30, 0, simulator=EXACT.emulator(150, 0)).warnings == []


def test_a_target_on_a_bound():
    fit = WAVE.calibrate(30, 0, bounds={"rate": (0.45, 3)})
    assert fit.theta.item() == 0.45 and said(fit, "rate", "lower bound") and covers(fit.interval(), 0.45)


def test_the_other_parameters_adapt_to_one_on_a_bound():
    x, y = decay_data(noise=0.002)
    fit = torchppk.calibrate(decay, x, y, {"rate": (0.1, 0.5), "scale": (1, 10)})
    nodes, weights = EXACT.quadrature.nodes, EXACT.quadrature.weights
    shape = torch.exp(-0.5 * nodes[:, 0])
    close(fit.theta, [0.5, weights @ (shape * decay(nodes, TRUTH)) / (weights @ shape**2)], atol=3e-3)
    assert len(fit.warnings) == 1 and said(fit, "rate", "upper bound")
    close(fit.predict(x).mean, decay(x, TRUTH), atol=0.01)


@pytest.mark.parametrize("join", [torch.add, torch.mul])
def test_parameters_that_cannot_be_told_apart(join):
    x, y = decay_data()
    bounds = {"rate": (0.1, 3), "mass": (1, 4), "gain": (1, 4)}
    fit = torchppk.calibrate(lambda x, t: join(t[1], t[2]) * torch.exp(-t[0] * x[:, 0]), x, y, bounds)
    assert said(fit, "cannot tell mass and gain apart") and not said(fit, " rate")
    close([fit.theta[0], join(fit.theta[1], fit.theta[2])], TRUTH, rtol=0.02)
    close(fit.predict(x).mean, decay(x, TRUTH), atol=0.05)
    widths = fit.interval().diff()[:, 0]
    assert widths[0] < 0.05 and widths[1:].min() > 1.5


def test_a_parameter_that_does_nothing():
    fit = torchppk.calibrate(decay, *decay_data(), {**BOUNDS, "idle": (0, 1)})
    assert said(fit, "hardly determine idle") and fit.interval().diff()[2] > 0.8
    close(fit.theta[:2], TRUTH, rtol=0.02)


def test_a_rival_that_is_nearly_as_good():
    x, y = decay_data()
    fit = torchppk.calibrate(lambda x, t: 5 * torch.exp(-(t[0] ** 2) * x[:, 0]), x, y, {"root": (-2, 2)})
    assert said(fit, "rival minimum at root = ")
    close(fit.rivals[0], -fit.theta, rtol=1e-4)


def test_a_rule_that_is_too_coarse_is_reported_and_kept():
    fit = WAVE.calibrate(60, 0, quadrature=torchppk.Quadrature.monte_carlo(WAVE.domain, 30))
    assert said(fit, "30 nodes is too coarse") and fit.to_dict()["nodes"] == 30


def test_the_default_rule_is_refined():
    def reality(x):
        return x[:, 0] + 0.5 * torch.exp(-(((x[:, 0] - 0.4) / 0.02) ** 2))

    def simulator(x, theta):
        return x[:, 0] + theta[0] * torch.exp(-(((x[:, 0] - 0.4) / 0.006) ** 2))

    x = torch.linspace(0, 1, 400).double()[:, None]
    fit = torchppk.calibrate(simulator, x, reality(x), [(0, 2)], noise=0.002)
    assert fit.to_dict()["nodes"] > 200
    close(fit.theta[0], 0.5 * (2 / 1.09) ** 0.5, rtol=0.02)


def test_an_emulator_whose_error_dominates():
    assert said(EXACT.calibrate(200, 0, simulator=EXACT.emulator(15, 0)), "emulator's own error dominates")


def test_an_emulator_asked_beyond_its_runs():
    fit = EXACT.calibrate(20, 0, simulator=EXACT.emulator(60, 0), bounds={"rate": (0, 3), "scale": (1, 14)})
    assert said(fit, "extrapolate to scale = 14")


def test_a_search_that_stops_early():
    assert said(WAVE.calibrate(15, 0, max_iterations=0), "did not converge")


def test_a_simulator_that_mixes_rows():
    x, y = decay_data()
    fit = torchppk.calibrate(lambda x, t: t[0] * torch.ones_like(x[:, 0]).cumsum(0), x, y, [(0.05, 1)])
    assert said(fit, "depends on which other settings")


def test_data_without_noise():
    x, y = decay_data(noise=0)
    fit = torchppk.calibrate(decay, x, y, BOUNDS)
    close(fit.theta, TRUTH, rtol=1e-6)
    close(fit.interval(), tensor([[0.7] * 2, [5.0] * 2]), rtol=1e-4)
    assert fit.warnings == []


def test_a_kernel_too_smooth_for_g_is_made_up_for_or_reported(wave_fit):
    default, forced = (RIPPLE.calibrate(800, 0, penalty=penalty) for penalty in (None, "smoothed"))
    assert default.penalty == "direct" and default.warnings == [] and wave_fit.penalty == "smoothed"
    close(default.theta, RIPPLE.theta, atol=0.008)
    assert abs(forced.theta - RIPPLE.theta) > 0.015 and said(forced, "biased")


def test_very_few_points_of_unknown_noise():
    assert said(WAVE.calibrate(6, 0), "So few measurements") and WAVE.calibrate(6, 0, noise=0.2).warnings == []


def own(rule):
    return torchppk.Quadrature(rule.nodes, rule.weights)


@pytest.mark.parametrize("domain", [WAVE.domain, None])
def test_the_users_own_nodes_are_checked_if_they_sample_a_box(domain):
    def fires(rule):
        fit = torchppk.calibrate(WAVE.simulator, *WAVE.sample(60, 0), WAVE.bounds, domain, quadrature=rule)
        return said(fit, "too coarse")

    assert fires(own(torchppk.Quadrature.gauss(WAVE.domain, 3)))
    assert fires(own(torchppk.Quadrature.monte_carlo(WAVE.domain, 10)))
    assert fires(torchppk.Quadrature(torch.linspace(0, 5, 4)))
    fine = torchppk.Quadrature.gauss(WAVE.domain, 20)
    assert not fires(own(fine))
    assert not fires(torchppk.Quadrature(fine.nodes, fine.weights * torch.exp(-((fine.nodes[:, 0] - 2) ** 2))))


def test_a_domain_far_beyond_the_data():
    assert said(torchppk.calibrate(decay, *decay_data(), BOUNDS, [(0, 30)]), "far from every measured x")
