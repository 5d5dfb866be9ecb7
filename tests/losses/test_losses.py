import copy

import gpytorch
import pytest
import torch
from scipy import optimize

import torchppk
from experiments.problems import EXACT, PARK, WAVE

from .. import oracle
from ..helpers import close, kernel, tensor

CASES = {
    "wave": (WAVE, 40, [[0.37], [1.1], [2.9]]),
    "exact": (EXACT, 30, [[0.7, 5.0], [2.0, 2.0]]),
    "park": (PARK, 3, [[0.9, 0.3], [-2.0, 4.0]]),
}


def pair(name, lam=1e-4, kind=torchppk.PPKLoss, **options):
    problem, points, thetas = CASES[name]
    x, y = problem.sample(15, 0)
    x, y = torch.cat([x, x[:3]]), torch.cat([y, y[:3] + 0.1])  # with replicates
    rule = torchppk.Quadrature.gauss(problem.domain, points)
    loss = kind(problem.simulator, x, y, problem.bounds, kernel=kernel(0.8), lam=lam, quadrature=rule, **options)
    dense = oracle.Dense(problem.simulator, lambda a, b: oracle.matern(a, b, 0.8), rule.nodes, rule.weights)
    return loss, dense, x, y, tensor(thetas).requires_grad_()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("penalty", ["smoothed", "projected"])
@pytest.mark.parametrize("lam", [1e-2, 1e-7])
def test_values_and_gradients_match_the_dense_formula(name, penalty, lam):
    loss, dense, x, y, thetas = pair(name, lam, eta=0.7, penalty=penalty)
    actual, expected = loss(thetas), torch.stack([dense.loss(x, y, t, lam, 0.7, penalty) for t in thetas])
    close(actual, expected, rtol=1e-7)
    close(*(torch.autograd.grad(values.sum(), thetas)[0] for values in (actual, expected)), rtol=1e-7, atol=1e-10)


def test_the_direct_penalty_is_the_distance_to_universal_kriging():
    loss, dense, x, y, thetas = pair("exact", 1e-2, penalty="direct")
    start = tensor(optimize.least_squares(lambda t: y - EXACT.simulator(x, tensor(t)), [1, 5], xtol=1e-14).x)
    g, on_nodes = (oracle.sensitivities(EXACT.simulator, points, start) for points in (x, dense.nodes))
    gram = dense.k(x, x) + 1e6 * g @ g.T + 0.18 * torch.eye(18)
    correction = (dense.k(dense.nodes, x) + 1e6 * on_nodes @ g.T) @ torch.linalg.solve(
        gram, y - EXACT.simulator(x, start)
    )
    delta = EXACT.simulator(dense.nodes, start) + correction - EXACT.simulator(dense.nodes, thetas[1])
    close(loss(thetas[1]), dense.loss(x, y, thetas[1], 1e-2) + dense.w @ delta**2, rtol=1e-3)


def test_pk_is_the_loss_without_its_penalty():
    loss, dense, x, y, thetas = pair("exact", kind=torchppk.PKLoss)
    close(loss(thetas[1]), dense.loss(x, y, thetas[1], 1e-4), rtol=1e-9)


def test_the_prediction_is_the_projected_smoother_and_is_orthogonal_to_g():
    _, dense, x, y, _ = pair("wave")
    rule = torchppk.Quadrature(dense.nodes, dense.w)
    fit = torchppk.calibrate(WAVE.simulator, x, y, WAVE.bounds, kernel=kernel(0.8), lam=1e-4, quadrature=rule)
    prediction = fit.predict(dense.nodes)
    close(prediction.discrepancy, dense.smooth(dense.nodes, x, y, fit.theta, 1e-4), atol=1e-8)
    close(prediction.mean, WAVE.simulator(dense.nodes, fit.theta) + prediction.discrepancy, atol=1e-12)
    close(
        (dense.w * prediction.discrepancy) @ oracle.sensitivities(WAVE.simulator, dense.nodes, fit.theta),
        [0],
        atol=1e-9,
    )


def test_a_stock_kernel_is_used_as_given_and_left_alone():
    x, y = WAVE.sample(12, 0)
    given = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    before, rule = copy.deepcopy(given.state_dict()), torchppk.Quadrature.gauss(WAVE.domain, 30)
    loss = torchppk.PPKLoss(WAVE.simulator, x, y, WAVE.bounds, kernel=given, lam=1e-3, quadrature=rule)
    double = copy.deepcopy(given).double()
    dense = oracle.Dense(WAVE.simulator, lambda a, b: double(a, b).to_dense(), rule.nodes, rule.weights)
    close(loss(tensor([0.8])), dense.loss(x, y, tensor([0.8]), 1e-3, 1.0), rtol=1e-8)
    assert [name for name, _ in loss.named_parameters()] == ["raw_theta"]
    assert all(
        value.equal(before[name]) and value.dtype == before[name].dtype for name, value in given.state_dict().items()
    )


@pytest.fixture(scope="module")
def wave_loss():
    return torchppk.PPKLoss(WAVE.simulator, *WAVE.sample(30, 0), WAVE.bounds, WAVE.domain, theta0=[0.55])


def test_it_starts_from_a_global_search():
    close(torchppk.PPKLoss(WAVE.simulator, *WAVE.sample(30, 0), WAVE.bounds, WAVE.domain).theta, WAVE.theta, atol=5e-3)


def test_adam_trains_it(wave_loss):
    loss = copy.deepcopy(wave_loss)
    close(loss.theta, [0.55], rtol=1e-12)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    close(loss.theta, WAVE.theta, atol=5e-3)


def test_lbfgs_trains_it(wave_loss):
    loss = copy.deepcopy(wave_loss)
    optimizer = torch.optim.LBFGS(loss.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)
    close(loss.theta, WAVE.theta, atol=5e-3)


def test_theta_stays_inside_its_bounds(wave_loss):
    loss = copy.deepcopy(wave_loss)
    optimizer = torch.optim.SGD(loss.parameters(), lr=1e6)
    for _ in range(3):
        loss().backward()
        optimizer.step()
        assert 0 <= loss.theta <= 3 and loss().isfinite()


def test_state_dict_carries_the_whole_loss(wave_loss, tmp_path):
    torch.save(wave_loss.state_dict(), tmp_path / "state.pt")
    other = torchppk.PPKLoss(WAVE.simulator, *WAVE.sample(30, 0), WAVE.bounds, WAVE.domain, eta=3.0, lam=1e-2)
    other.load_state_dict(torch.load(tmp_path / "state.pt"))
    close(other.theta, wave_loss.theta)
    close(other(), wave_loss(), rtol=1e-11)


def test_it_moves_to_float32(wave_loss):
    value = copy.deepcopy(wave_loss).to(torch.float32)()
    assert value.dtype == torch.float32
    close(value, wave_loss(), rtol=1e-3)


def test_batches_keep_their_shape(wave_loss):
    thetas = torch.linspace(0, 3, 6).view(2, 3, 1)
    close(wave_loss(thetas), torch.stack([wave_loss(t) for t in thetas.view(6, 1)]).view(2, 3), rtol=1e-10)
    with pytest.raises(ValueError, match="theta must have shape"):
        wave_loss(torch.zeros(4))


def test_it_is_finite_where_g_vanishes():
    loss = torchppk.PPKLoss(EXACT.simulator, *EXACT.sample(15, 0), [(0, 3), (0, 10)])
    theta = tensor([1.0, 0.0]).requires_grad_()
    assert torch.autograd.grad(loss(theta), theta)[0].isfinite().all()


def test_one_evaluation_calls_the_simulator_once_however_many_points():
    calls = []

    def simulator(x, theta):
        calls.append(len(x))
        return EXACT.simulator(x, theta)

    loss = torchppk.PPKLoss(simulator, *EXACT.sample(80, 0), EXACT.bounds)
    calls.clear()
    loss().backward()
    assert len(calls) == 1


def test_the_limits_against_a_known_truth():
    rule, thetas = WAVE.quadrature, tensor([[0.37169], [1.0], [1.861], [2.554]])
    l2, pkl2 = (f(WAVE.reality, WAVE.simulator, thetas, rule) for f in (torchppk.l2_loss, torchppk.pkl2_loss))
    delta = WAVE.reality(rule.nodes) - WAVE.simulator(rule.nodes, thetas[1])
    g = oracle.sensitivities(WAVE.simulator, rule.nodes, thetas[1])[:, 0]
    close(l2[1], rule.weights @ delta**2, rtol=1e-12)
    close(pkl2[1], (rule.weights @ (delta * g)) ** 2 / (rule.weights @ g**2), rtol=1e-10)
    assert l2.argmin() == 0 and pkl2[[0, 2, 3]].max() < 1e-4 < pkl2[1]
