"""The local optimiser, against SciPy, and as a torch optimiser."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchppk
from torchppk.search.marquardt import Box, Marquardt, sum_of_squares

from ..helpers import BOUNDS, close, decay, decay_data, tensor

X, Y = decay_data()
LOSSES = ["PPKLoss", "PKLoss", "L2Loss", "LeastSquaresLoss", "KOLoss", "SGPLoss"]


def rosenbrock(point):
    return torch.stack([100 * (point[1] - point[0] ** 2), 1 - point[0]])


def brown_and_dennis(point):
    """Its residuals stay large, so Gauss–Newton alone crawls."""
    t = torch.arange(1, 21).to(point) / 5
    return (point[0] + t * point[1] - t.exp()) ** 2 + (point[2] + point[3] * t.sin() - t.cos()) ** 2


def minimise(residuals, starts, lower, upper, iterations):
    def objective(points, rows):
        return sum_of_squares(torch.vmap(residuals)(points), -torch.vmap(torch.func.jacrev(residuals))(points).mT)

    return Marquardt(iterations).minimise(objective, tensor(starts), Box(tensor(lower), tensor(upper)))


@pytest.mark.parametrize(
    ("residuals", "starts", "lower", "upper"),
    [
        (rosenbrock, [[-1.2, 1], [3, -2]], [-np.inf] * 2, [np.inf] * 2),
        (rosenbrock, [[-1.2, 1], [0, 0]], [-2, -2], [0.5, 2]),
        (brown_and_dennis, [[25, 5, -5, -1]], [-np.inf] * 4, [np.inf] * 4),
    ],
)
def test_each_row_reaches_scipys_minimum_in_few_steps(residuals, starts, lower, upper):
    found = minimise(residuals, starts, lower, upper, iterations=80)
    stop = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}
    expected = optimize.least_squares(
        lambda p: residuals(tensor(p)).numpy(), starts[0], "3-point", (lower, upper), **stop
    )
    close(found.point, tensor(expected.x).expand_as(found.point), rtol=1e-4)


def test_the_steps_do_not_depend_on_units():
    units, far = tensor([1e-8, 1e6]), [np.inf] * 2
    plain = minimise(rosenbrock, [[-1.2, 1]], [-2, -2], far, iterations=6)
    scaled = minimise(lambda p: rosenbrock(p / units), [[-1.2e-8, 1e6]], [-2e-8, -2e6], far, iterations=6)
    close(scaled.point / units, plain.point, rtol=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_it_trains_every_loss(name):
    loss = getattr(torchppk, name)(decay, X, Y, BOUNDS, theta0=[1.0, 4.0])
    optimizer = torchppk.LevenbergMarquardt(loss, max_iter=3)
    values = [float(optimizer.step()) for _ in range(8)]
    assert isinstance(optimizer, torch.optim.Optimizer) and values == sorted(values, reverse=True)
    plain = optimize.minimize(lambda t: float(loss(t)), loss.theta.detach() * 1.01, method="Nelder-Mead", tol=1e-7)
    close(loss.theta, plain.x, rtol=1e-4)


def test_the_gradient_and_curvature_of_a_loss_are_its_own():
    loss = torchppk.PPKLoss(decay, X, decay(X, [0.7, 5.0]) + 1e-3 * (Y - Y.mean()).sin(), BOUNDS, lam=1e-3)
    point = loss.theta.detach()
    expansion = loss.formula.expand(point[None])
    moves = torch.diag(1e-5 * point)
    slopes = loss.formula.expand(torch.cat([point + moves, point - moves])).gradient
    close(expansion.curvature[0], (slopes[:2] - slopes[2:]) / (2e-5 * point[:, None]), rtol=0.02)


def test_it_takes_the_loss_and_not_its_parameters():
    with pytest.raises(TypeError, match="the loss itself"):
        torchppk.LevenbergMarquardt(torchppk.LeastSquaresLoss(decay, X, Y, BOUNDS).parameters())


def test_a_checkpoint_with_open_bounds_keeps_its_theta_under_another_start():
    source, target = (torchppk.LeastSquaresLoss(decay, X, Y, theta0=start) for start in ([0.5, 4.0], [2.0, 9.0]))
    target.load_state_dict(source.state_dict())
    close(target.theta, [0.5, 4.0], rtol=1e-12)
