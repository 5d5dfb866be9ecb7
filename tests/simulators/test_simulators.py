"""Simulators as users really write them. Each is a form of θ₂·exp(−θ₁x)."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy import integrate
from torch import nn

import torchppk
from experiments.problems import EXACT, WAVE

from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, said

X, Y = decay_data()


@pytest.fixture(scope="module")
def reference():
    fit = torchppk.calibrate(decay, X, Y, BOUNDS)
    close(fit.theta, TRUTH, rtol=0.01)
    return fit


def branching(x, theta):
    if theta[0] > 1:
        return theta[1] / torch.exp(theta[0] * x[:, 0])
    return decay(x, theta)


def in_place(x, theta):
    x *= -1
    out = torch.zeros(len(x), dtype=x.dtype)
    out += x[:, 0] * theta[0]
    return out.exp() * theta[1]


class Float32(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.dropout = nn.Linear(1, 1, bias=False), nn.Dropout(0.5)
        nn.init.ones_(self.layer.weight)

    def forward(self, x, theta):
        return self.dropout(theta[1] * torch.exp(-theta[0] * self.layer(x)))


def float32_closure(x, theta):
    return decay(x @ torch.ones(1, 1), theta)


def with_numpy(x, theta):
    assert 0.1 <= theta[0] <= 3 and 1 <= theta[1] <= 10
    return theta[1] * np.exp(-theta[0] * np.asarray(x)[:, 0].astype(float))


def with_math(x, theta):
    return [theta[1] * math.exp(-theta[0] * row[0]) for row in x]


def half_detached(x, theta):
    return theta[1] * torch.exp(-theta[0].item() * x[:, 0])


def one_path_detached(x, theta):
    return theta[1] * torch.exp(-(theta[0] + 3 * theta[0].detach()) / 4 * x[:, 0])


def rebuilt(x, theta):
    return decay(x, torch.tensor([theta[0], theta[1]], dtype=x.dtype))


def detached_near_the_answer(x, theta):
    return half_detached(x, theta) if abs(theta[0] - 0.7) < 0.05 else decay(x, theta)


@pytest.mark.parametrize(
    ("simulator", "derivatives"),
    [
        (branching, "autograd"),
        (in_place, "autograd"),
        (lambda x, theta: decay(x, theta)[:, None], "autograd"),
        (Float32(), "autograd"),
        (float32_closure, "autograd"),
        *(
            (f, "finite differences")
            for f in (with_numpy, with_math, half_detached, one_path_detached, rebuilt, detached_near_the_answer)
        ),
    ],
)
def test_the_form_does_not_change_theta(reference, simulator, derivatives):
    fit = torchppk.calibrate(simulator, X, Y, BOUNDS)
    close(fit.theta, reference.theta, rtol=1e-4)
    assert fit.derivatives == derivatives
    assert fit.warnings == []


def test_a_linear_simulator_keeps_autograd():
    assert torchppk.calibrate(lambda x, t: t[0] + t[1] * x[:, 0], X, Y, [(0, 9), (-5, 5)]).derivatives == "autograd"


def test_the_users_module_is_left_alone():
    module = Float32()
    torchppk.calibrate(module, X, Y, BOUNDS)
    assert module.training and module.layer.weight.dtype == torch.float32 and module.layer.weight.grad is None


def test_finite_differences_give_the_same_gradient_and_interval():
    def wave(x, theta):
        return np.sin(theta[0] * np.asarray(x)[:, 0]) + np.exp(-2 * np.abs(np.asarray(x)[:, 0]))

    exact, differenced = (WAVE.calibrate(20, 0, simulator=simulator) for simulator in (WAVE.simulator, wave))
    close(differenced.interval(), exact.interval(), atol=5e-4)
    theta = torch.tensor([[0.0], [1.0], [3.0]], dtype=torch.float64, requires_grad=True)
    close(*(torch.autograd.grad(fit.loss(theta).sum(), theta)[0] for fit in (differenced, exact)), rtol=1e-2)


def test_differences_stay_inside_the_bounds_at_a_bound():
    def guarded(x, theta):
        seen.append(float(theta[0]))
        return with_numpy(x, theta)

    seen = []
    fit = torchppk.calibrate(guarded, X, Y, {"rate": (0.8, 3), "scale": (1, 10)})
    assert fit.theta[0] == 0.8 and min(seen) >= 0.8 and max(seen) <= 3


def test_an_ode_in_scipy():
    def simulator(x, theta):
        times = np.asarray(x)[:, 0]
        return integrate.solve_ivp(lambda t, y: -float(theta[0]) * y, (0, 3), [5.0], t_eval=times, rtol=1e-6).y[0]

    close(torchppk.calibrate(simulator, X.flip(0), Y.flip(0), [(0.1, 3)]).theta, TRUTH[:1], rtol=0.01)


def test_an_ode_in_torchdiffeq():
    torchdiffeq = pytest.importorskip("torchdiffeq")

    def simulator(x, theta):
        start = torch.full((len(x),), 5.0, dtype=x.dtype)
        ends = torch.tensor([0.0, 1.0], dtype=x.dtype)
        return torchdiffeq.odeint(lambda t, y: -theta[0] * x[:, 0] * y, start, ends, rtol=1e-4, atol=1e-5)[-1]

    close(torchppk.calibrate(simulator, X, Y, [(0.3, 1.2)]).theta, TRUTH[:1], rtol=0.01)


def training_runs():
    inputs = torch.cartesian_prod(torch.linspace(0, 3, 10), torch.linspace(0.3, 1.2, 6)).double()
    return inputs, 5 * torch.exp(-inputs.prod(1))


def test_a_gpytorch_model_with_the_stock_matern():
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.covar_module(x))

    model = Model(*training_runs(), gpytorch.likelihoods.GaussianLikelihood())
    model.covar_module = gpytorch.kernels.MaternKernel(2.5)
    model.double().initialize(**{"covar_module.lengthscale": 3.0, "likelihood.noise": 1.1e-4})
    close(torchppk.calibrate(model, X, Y, [(0.3, 1.2)]).theta, TRUTH[:1], rtol=0.02)


def test_a_botorch_model():
    models = pytest.importorskip("botorch.models")
    inputs, outputs = training_runs()
    model = models.SingleTaskGP(
        inputs, outputs[:, None], torch.full((60, 1), 1e-5).double(), covar_module=gpytorch.kernels.MaternKernel(2.5)
    )

    def simulator(x, theta):
        return model.posterior(torch.cat([x, theta.expand(len(x), 1)], 1)).mean

    close(torchppk.calibrate(simulator, X, Y, [(0.3, 1.2)]).theta, TRUTH[:1], rtol=0.02)


def raises(x, theta):
    if theta[0] > 1.2:
        raise ArithmeticError("the mesh collapsed")
    return decay(x, theta)


@pytest.mark.parametrize(
    ("simulator", "cause"), [(raises, "mesh collapsed"), (lambda x, t: decay(x, t) + 0 * (1.2 - t[0]).sqrt(), "NaN")]
)
def test_a_part_of_theta_that_fails_is_gone_round(reference, simulator, cause):
    fit = torchppk.calibrate(simulator, X, Y, BOUNDS)
    close(fit.theta, reference.theta, rtol=1e-4)
    assert said(fit, "failed on 6", "rate 1.2", cause) and covers(fit.interval(), TRUTH)


def test_a_random_simulator_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="different outputs for the same input"):
        torchppk.calibrate(lambda x, t: EXACT.simulator(x, t) + rng.normal(), X, Y, BOUNDS)
