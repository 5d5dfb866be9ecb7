"""A loss in the user's own training loop, and the fit at its end."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchppk
from experiments.problems import WAVE

from ..helpers import BOUNDS, close, decay, said
from .models import Decay, X, Y, train

OPTIMIZERS = {
    "Adam": (lambda loss, parameters: torch.optim.Adam(parameters, 0.05), 250),
    "L-BFGS": (lambda loss, parameters: torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe"), 3),
    "ours": (lambda loss, parameters: torchppk.LevenbergMarquardt(loss), 2),
}


@pytest.fixture(scope="module")
def expected():
    return torchppk.calibrate(decay, X, Y, BOUNDS)


@pytest.fixture(scope="module")
def built():
    return torchppk.PPKLoss(decay, X, Y, BOUNDS, theta0=[1, 4])


@pytest.fixture
def loss(built):
    return copy.deepcopy(built)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_module_itself_is_trained_and_ends_in_a_fit(name, expected):
    model, (make, steps) = Decay(), OPTIMIZERS[name]
    loss = torchppk.PPKLoss(model, X, Y)
    assert list(loss.parameters()) == list(model.parameters()) and model.rate.item() == 1
    train(loss, make(loss, model.parameters()), steps)
    fit = loss.to_fit()
    assert model.rate.dtype == torch.float32 and fit.theta[0] == model.rate.item() and not fit.warnings
    close(fit.theta, expected.theta, rtol=1e-3)
    close(fit.interval(), expected.interval(), rtol=2e-3)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_module_ends_within_its_bounds(name):
    model, (make, steps) = Decay(rate=0.3), OPTIMIZERS[name]
    loss = torchppk.LeastSquaresLoss(model, X, Y, {"rate": (0.1, 0.6)})
    train(loss, make(loss, model.parameters()), steps)
    shape = torch.exp(-0.6 * X[:, 0])
    assert 0.6 - 1e-6 < model.rate.item() <= 0.6
    close(model.scale.detach(), shape @ Y / (shape @ shape), rtol=1e-3)
    assert [sentence[:26] for sentence in loss.to_fit().warnings] == ["rate is on its upper bound"]


def test_a_fit_does_not_follow_further_training():
    model = Decay(0.7, 5.0)
    fit = torchppk.PPKLoss(model, X, Y).to_fit()
    before = fit.predict(X).mean
    model.rate.data += 1
    assert fit.predict(X).mean.equal(before)


def test_a_checkpoint_of_the_loss_carries_the_module():
    trained, fresh = (torchppk.PPKLoss(model, X, Y) for model in (Decay(0.8, 4.5), Decay()))
    fresh.load_state_dict(trained.state_dict())
    close(fresh(), trained(), rtol=1e-9)
    assert fresh.module.rate.item() == pytest.approx(0.8)


def test_a_loop_that_stopped_short_or_in_a_worse_basin_is_told(loss, expected):
    fit = loss.to_fit()
    assert said(fit, "stopped short", f"rate = {expected.theta[0]:.3f}"[:-1]) and len(fit.warnings) == 1
    close(fit.theta, [1, 4])
    trapped = torchppk.PPKLoss(WAVE.simulator, *WAVE.sample(30, 0), WAVE.bounds, WAVE.domain, theta0=[1.9])
    torchppk.LevenbergMarquardt(trapped).step()
    fit = trapped.to_fit()
    assert said(fit, "worse basin", "0.37") and not said(fit, "stopped short")


@pytest.mark.parametrize("kind", [torchppk.KOLoss, torchppk.L2Loss])
def test_other_losses_end_in_fits_also_after_training_in_float32(kind):
    loss = kind(decay, X, Y, BOUNDS).float()
    fit = loss.to_fit()
    assert fit.theta.dtype == torch.float64 and not fit.warnings
    close(fit.theta, torchppk.calibrate(decay, X, Y, BOUNDS, method=fit.method).theta, rtol=1e-4)


@pytest.mark.parametrize("place", [[0.1, 0.1], [0.7, 0.9], [0.9, 0.2], [0.4, 0.15]])
def test_lbfgs_as_it_comes(loss, place, expected):
    loss.move_to(torch.tensor(place, dtype=torch.float64))
    train(loss, torch.optim.LBFGS(loss.parameters()), 10)
    close(loss.theta, expected.theta, rtol=1e-3)


def test_the_gradient_is_the_true_one_about_a_fit_that_careless_bounds_put_near_their_end():
    loss = torchppk.PPKLoss(decay, X, Y, [(0, 1e4), (0, 1e4)], theta0=[0.3, 3])
    assert torch.autograd.gradcheck(lambda raw: torch.func.functional_call(loss, {"raw_theta": raw}), loss.raw_theta)


def test_small_units_get_a_warning_and_unitless_drops_them(loss):
    problem = (lambda x, theta: 1e-6 * decay(x, theta)), X, 1e-6 * Y.double(), BOUNDS
    with pytest.warns(torchppk.CalibrationWarning, match="unitless=True"):
        close(torchppk.PPKLoss(*problem, theta0=[1, 4])(), 1e-12 * loss(), rtol=1e-6)
    close(torchppk.PPKLoss(*problem, theta0=[1, 4], unitless=True)(), loss() / loss.units, rtol=1e-6)


def test_a_parameter_with_no_gradient_is_named():
    def pulse(x, theta):
        return theta[1] * (x[:, 0] < theta[0])

    with pytest.warns(torchppk.CalibrationWarning, match="no gradient in switch,"):
        torchppk.PPKLoss(pulse, X, pulse(X, [2, 1]) + Y - decay(X, [0.7, 5]), {"switch": (0, 3), "height": (0, 3)})


def test_a_list_or_a_dict_of_tensors_keeps_its_graph(loss):
    theta = torch.tensor([1.0, 4.0], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(loss(theta), theta)
    for given in (lambda m: [m.rate, m.scale], lambda m: [[m.rate, 4]], lambda m: dict(m.named_parameters())):
        model = Decay()
        loss(given(model)).sum().backward()
        close(model.rate.grad.double(), slopes[0], rtol=1e-5)


def test_marquardt_refuses_a_closure_that_adds_a_term_but_not_one_that_rescales(loss, expected):
    start, optimizer = loss.theta.detach(), torchppk.LevenbergMarquardt(loss)
    with pytest.raises(ValueError, match="closure"):
        train(lambda: loss() + (loss.theta - start).square().sum(), optimizer, 1)
    close(loss.theta, start, rtol=1e-12)
    train(lambda: loss() / 30, optimizer, 1)
    close(loss.theta, expected.theta, rtol=1e-3)


class Hybrid(nn.Module):
    def __init__(self):
        super().__init__()
        self.bump = nn.Parameter(torch.tensor(0.0))

    def forward(self, x, theta):
        return decay(x, theta) + self.bump * torch.sin(6 * x[:, 0])


def test_a_network_beside_the_physics_learns(expected):
    model, y = Hybrid(), Y + 0.5 * torch.sin(6 * X[:, 0])
    assert list(torchppk.PPKLoss(model, X, y, BOUNDS).parameters())[1:] == []
    loss = torchppk.PPKLoss(model, X, y, BOUNDS, frozen=False)
    assert torch.autograd.grad(loss([0.7, 5]), model.bump)[0] < 0
    train(loss, torch.optim.Adam(loss.parameters(), 0.02), 150)
    fit = loss.to_fit()
    assert model.bump.item() == pytest.approx(0.5, abs=0.03) and said(fit, "other weights")
    model.bump.data += 1
    close(fit.predict(X).simulator, y.double(), atol=0.15)


def test_a_learning_module_must_be_in_evaluation_mode():
    model = Hybrid()
    model.norm = nn.BatchNorm1d(1)
    with pytest.raises(ValueError, match="BatchNorm1d is in training mode"):
        torchppk.PPKLoss(model, X, Y, BOUNDS, frozen=False)


def under_autocast(loss):
    with torch.autocast("cpu", torch.bfloat16):
        return loss()


@pytest.mark.parametrize(
    "around",
    [
        under_autocast,
        lambda loss: torch.compile(loss, backend="aot_eager")(),
        lambda loss: torch.compile(lambda: 2 * loss(), backend="aot_eager")() / 2,
        lambda loss: checkpoint(loss, loss.theta, use_reentrant=False),
        lambda loss: checkpoint(loss, loss.theta, use_reentrant=True),
    ],
    ids=["autocast", "compiled", "within compiled", "checkpoint", "reentrant checkpoint"],
)
def test_torchs_tools_work_around_a_loss(loss, around):
    loss = loss.float()
    (slopes,) = torch.autograd.grad(loss(), loss.raw_theta)
    around(loss).backward()
    close(loss.raw_theta.grad, slopes, rtol=1e-4)


def test_data_given_to_a_loss_are_named_as_the_cause(loss):
    with pytest.raises(TypeError, match="no batch of data"):
        loss(X, Y)
    with pytest.raises(ValueError, match="no batch of data"):
        loss(X)


def test_settings_are_checked_and_printed_briefly(loss):
    assert repr(loss) == "PPKLoss(rate = 1, scale = 4, 30 measurements, eta=1.0, penalty='smoothed', unitless=False)"
    for name, value in (("penalty", "drect"), ("eta", -5), ("rule", "best"), ("pinned", (2,))):
        with pytest.raises(ValueError, match=name):
            setattr(loss, name, value)
