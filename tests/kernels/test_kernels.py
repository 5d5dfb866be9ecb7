import gpytorch
import numpy as np
import pytest
import torch
from scipy import special

import torchppk
from experiments.problems import EXACT, PARK, WAVE

from .. import oracle
from ..helpers import close, kernel, tensor

KINDS = [(torchppk.ProjectedKernel, "projected"), (torchppk.OrthogonalKernel, "orthogonal")]
RULE = torchppk.Quadrature.gauss(EXACT.domain, 30)
DENSE = oracle.Dense(EXACT.simulator, lambda a, b: oracle.matern(a, b, 0.8), RULE.nodes, RULE.weights)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
@pytest.mark.parametrize("product", [False, True])
def test_matern_is_the_bessel_formula(nu, product):
    def bessel(r):
        s = np.sqrt(2 * nu) * r
        return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)

    a, b = PARK.sample(5, 0)[0], PARK.sample(7, 1)[0]
    made = torchppk.MaternKernel(nu, product=product, ard_num_dims=4).double()
    made.lengthscale = tensor([0.3, 0.6, 1.0, 2.0])
    gaps = ((a[:, None] - b) / made.lengthscale).detach().abs().numpy()
    expected = bessel(gaps).prod(-1) if product else bessel(np.linalg.norm(gaps, axis=-1))
    close(made(a, b).to_dense(), expected, rtol=1e-11)
    close(made(a, diag=True), torch.ones(5), rtol=1e-14)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5])
@pytest.mark.parametrize(("d", "product"), [(1, False), (2, False), (2, True)])
def test_matern_keeps_its_curvature_at_distance_zero(nu, d, product):
    made, point = torchppk.MaternKernel(nu, product=product).double(), torch.full((d,), 0.3).double()
    made.lengthscale = tensor(0.5)
    hessian = torch.autograd.functional.hessian(lambda x: made(x[None], point[None]).to_dense().sum(), point)
    close(hessian, -nu / (nu - 1) / 0.25 * torch.eye(d).double(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("kind", "formula"), KINDS)
def test_values_and_gradients_match_the_dense_formula(kind, formula):
    a, b = EXACT.sample(6, 0)[0], EXACT.sample(4, 1)[0]
    theta = tensor([0.9, 4.0]).requires_grad_()
    made, expected = (kind(kernel(0.8), EXACT.simulator, [0.9, 4.0], RULE), getattr(DENSE, formula)(a, b, theta))
    actual = made(a, b).to_dense()
    close(actual, expected, atol=1e-11)
    close(
        *(torch.autograd.grad(v.square().sum(), t)[0] for v, t in [(actual, made.theta), (expected, theta)]), atol=1e-9
    )
    close(made(a, diag=True), getattr(DENSE, formula)(a, a, theta).diagonal(), atol=1e-11)


@pytest.mark.parametrize(("kind", "formula"), KINDS)
def test_batches_of_theta_and_of_x_broadcast(kind, formula):
    thetas = tensor([[0.5, 3.0], [1.5, 6.0], [2.0, 2.0]])
    xs = torch.stack([EXACT.sample(5, seed)[0] for seed in range(3)])
    batched, single = (kind(kernel(0.8), EXACT.simulator, theta, RULE) for theta in (thetas, thetas[0]))
    for i in range(3):
        close(batched(xs).to_dense()[i], getattr(DENSE, formula)(xs[i], xs[i], thetas[i]), atol=1e-10)
        close(batched(xs[0])[i].to_dense(), getattr(DENSE, formula)(xs[0], xs[0], thetas[i]), atol=1e-10)
        close(single(xs).to_dense()[i], getattr(DENSE, formula)(xs[i], xs[i], thetas[0]), atol=1e-10)
    close(batched(xs, diag=True), batched(xs).to_dense().diagonal(dim1=1, dim2=2), atol=1e-12)


def test_a_theta_with_its_own_graph_gets_the_gradient():
    raw = tensor([0.0, 1.0]).requires_grad_()
    x = EXACT.sample(4, 0)[0]
    actual = torchppk.ProjectedKernel(kernel(0.8), EXACT.simulator, raw.exp(), RULE)(x).to_dense().sum()
    close(
        torch.autograd.grad(actual, raw)[0],
        torch.autograd.grad(DENSE.projected(x, x, raw.exp()).sum(), raw)[0],
        atol=1e-9,
    )


@pytest.mark.parametrize("kind", [torchppk.ProjectedKernel, torchppk.OrthogonalKernel])
def test_sensitivities_of_deficient_rank_project_out_their_span(kind):
    x = EXACT.sample(5, 0)[0]
    twice = kind(kernel(0.8), lambda x, t: (t[0] + 2 * t[1] + 0 * t[2]) * x[:, 0], [1.0, 1.0, 1.0], RULE)
    once = kind(kernel(0.8), lambda x, t: t[0] * x[:, 0], [1.0], RULE)
    close(twice(x).to_dense(), once(x).to_dense(), atol=1e-10)


@pytest.mark.parametrize("kind", [torchppk.ProjectedKernel, torchppk.OrthogonalKernel])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_gp_trains_and_its_mean_is_orthogonal_to_g(kind, dtype):
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.covar_module(x))

    x, y = (item.to(dtype) for item in WAVE.sample(20, 0))
    rule, likelihood = torchppk.Quadrature.gauss(WAVE.domain, 40), gpytorch.likelihoods.GaussianLikelihood()
    model = Model(x, y, likelihood)
    model.covar_module = kind(gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), WAVE.simulator, [0.4], rule)
    model = model.double() if dtype == torch.float64 else model
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
    optimizer, history = torch.optim.Adam(model.parameters(), lr=0.05), []
    for _ in range(10):
        optimizer.zero_grad()
        history.append(-objective(model(x), y))
        history[-1].backward()
        optimizer.step()
    assert history[-1] < history[0]
    mean = model.eval()(rule.nodes.to(dtype)).mean.double()
    g = oracle.sensitivities(WAVE.simulator, rule.nodes, model.covar_module.theta.detach())[:, 0]
    assert mean.abs().max() > 0.5
    close(rule.weights @ (mean * g), 0, atol=1e-9 if dtype == torch.float64 else 1e-3)
