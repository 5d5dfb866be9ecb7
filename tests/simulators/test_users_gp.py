"""A user's own GPyTorch or BoTorch model as the simulator."""

import gpytorch
import numpy as np
import pytest
import torch

import torchppk
from torchppk.problem.parameters import ParameterSpace
from torchppk.simulators.emulated import UsersGPAdapter

from ..helpers import close, said, tensor

POINTS = tensor(np.random.default_rng(0).random((72, 2)))
RUNS, NEW = POINTS[:12], POINTS[12:]
OUTPUTS = torch.exp(-3 * RUNS[:, 0] * RUNS[:, 1])


class Exact(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(RUNS, OUTPUTS, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = gpytorch.kernels.RBFKernel()
        self.covar_module.lengthscale, self.likelihood.noise = 0.5, 2e-4
        self.double().eval()

    def forward(self, inputs):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(inputs[..., 0]), self.covar_module(inputs))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(RUNS))
        super().__init__(gpytorch.variational.VariationalStrategy(self, RUNS, distribution))
        self.covar_module = gpytorch.kernels.RBFKernel()
        self.double().eval()(NEW)  # which leaves tensors with a graph in its caches

    forward = Exact.forward


class Pair(gpytorch.models.ExactGP):
    """A batch of two independent processes."""

    def __init__(self):
        outputs = torch.stack([OUTPUTS, RUNS[:, 0].sin()], 1)
        super().__init__(RUNS, outputs, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.covar_module = gpytorch.kernels.RBFKernel(batch_shape=torch.Size([2]))
        self.covar_module.lengthscale = torch.tensor([0.5, 0.9]).view(2, 1, 1)
        self.double().eval()

    def forward(self, inputs):
        covariance = self.covar_module(inputs)
        each = gpytorch.distributions.MultivariateNormal(inputs.new_zeros(covariance.shape[:-1]), covariance)
        return gpytorch.distributions.MultitaskMultivariateNormal.from_batch_mvn(each)


def from_botorch(logarithmic):
    botorch = pytest.importorskip("botorch")
    if logarithmic:
        transform = botorch.models.transforms.Log()
        with botorch.settings.validate_input_scaling(False):  # the logarithms are not standardised
            return botorch.models.SingleTaskGP(RUNS, OUTPUTS[:, None], outcome_transform=transform)
    return botorch.models.SingleTaskGP(RUNS, torch.stack([OUTPUTS, 1e3 * RUNS[:, 0].sin()], 1))


MODELS = {
    "exact": Exact,
    "variational": Variational,
    "two outputs": lambda: from_botorch(False),
    "on a log scale": lambda: from_botorch(True),
    "a batch of outputs": Pair,
}


@pytest.mark.parametrize("kind", ["IndependentModelList", "ModelList", "ModelListGP"])
def test_a_list_gives_the_outputs_of_its_members(kind):
    with torch.random.fork_rng(devices=[]):
        members = [Exact(), Exact()] if kind == "IndependentModelList" else [from_botorch(False), from_botorch(True)]
    library = gpytorch if kind == "IndependentModelList" else pytest.importorskip("botorch")
    adapter = UsersGPAdapter.attempt(
        getattr(library.models, kind)(*members), NEW[:, :1], ParameterSpace([(0, 1)], "cpu")
    )
    posteriors = [getattr(member, "posterior", member)(NEW) for member in members]
    mean, variance = (torch.column_stack([getattr(each, part) for each in posteriors]) for part in ("mean", "variance"))
    close(adapter.at(NEW[:, :1], lambda: None)(NEW[:, 1:]).diagonal().T, mean, rtol=1e-6, atol=1e-9)
    close(adapter._joint_draws(NEW, 1000, np.random.default_rng(0)).std(0), variance.sqrt(), rtol=0.2)


@pytest.mark.parametrize("name", MODELS)
def test_the_mean_and_the_error_are_the_models_own(name, monkeypatch):
    monkeypatch.setattr("torchppk.simulators.emulated._ANCHORS", 128)
    with torch.random.fork_rng(devices=[]):
        model = MODELS[name]()
    adapter = UsersGPAdapter.attempt(model, NEW[:, :1], ParameterSpace([(0, 1)], NEW.device))
    posterior = getattr(model, "posterior", model)(NEW)
    mean = adapter.at(NEW[:, :1], lambda: None)(NEW[:, 1:]).diagonal().T
    close(mean, posterior.mean.reshape(mean.shape), rtol=1e-6, atol=1e-9)
    errors = adapter.draw_errors(500, np.random.default_rng(0))
    close(errors.at_runs(NEW[:, :1], NEW[:, 1:]).std(0), posterior.variance.sqrt().reshape(mean.shape), rtol=0.2)
    rows, theta = errors.prepare(NEW[:, :1]), NEW[:1, 1:]
    expected = errors.at_runs(NEW[:, :1], theta.expand(len(NEW), 1))
    size = expected.abs().max()
    close(errors.paired(rows, theta, torch.tensor([3]))[0], expected[3], atol=1e-6 * size)
    close(errors.summed(rows, theta, torch.ones_like(mean)[None])[:, 0], expected.sum((1, 2)), atol=1e-5 * size)


def calibrate(model):
    x = torch.linspace(0, 1, 20, dtype=torch.float64)
    y = torch.exp(-3 * 0.5 * x) + 0.002 * tensor(np.random.default_rng(1).normal(size=20))
    return torchppk.calibrate(model, x, y, [(0.1, 0.9)], progress=False)


def test_an_error_that_cannot_be_drawn_is_warned_of():
    class TwoArguments(gpytorch.models.GP):
        def forward(self, x, theta):
            return torch.distributions.Normal(torch.exp(-3 * theta * x[:, 0]), 0.1)

    assert said(calibrate(TwoArguments()), "only its mean is used")


def test_its_error_enters_the_interval():
    fit = calibrate(Exact())
    low, high = fit.interval()[0]
    assert low < 0.5 < high and high - low > 0.02  # the noise alone would give 0.004
    assert said(fit, "emulator's own error dominates") and not said(fit, "only its mean is used")
