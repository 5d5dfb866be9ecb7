"""Values between the points of a grid."""

import numpy as np
import pytest
import torch

from torchppk import CalibrationWarning, GPEmulator
from torchppk_emulators.interpolation import Interpolation

from ..helpers import close, tensor
from .samples import design, emulator_of, ringing


def smooth(points):
    return torch.stack([torch.sin(3 * points.sum(1)), points[:, 0] ** 2], 1)


def crossed(*axes):
    return torch.cartesian_prod(*(tensor(axis) for axis in axes))


def sensors_over_time():
    places, times = tensor(design(60, 2)), torch.linspace(0, 1, 200, dtype=torch.float64)
    return torch.cat([places.repeat_interleave(200, 0), times.repeat(60)[:, None]], 1)


GRIDS = {
    "uneven line, in no order": (lambda: tensor(design(60, 1)), 1e-4),
    "rectangle": (lambda: crossed(np.linspace(0, 1, 12), np.linspace(1, 0, 30)), 2e-4),
    "scattered": (lambda: tensor(design(1000, 2)), 5e-4),
    "sensors over time": (sensors_over_time, 0.05),
}


@pytest.mark.parametrize("name", GRIDS)
def test_interpolation_is_exact_on_the_grid_and_close_between(name):
    make, tolerance = GRIDS[name]
    grid = make()
    between = 0.1 + 0.8 * tensor(design(100, grid.shape[1], seed=1))
    interpolation = Interpolation(grid, smooth(grid))
    close(interpolation.values(grid[:50]), smooth(grid[:50]), atol=1e-9)
    close(interpolation.error(grid[:50]), torch.zeros(50, 2), atol=1e-9)
    error = interpolation.values(between) - smooth(between)
    assert error.abs().max() < tolerance
    assert interpolation.error(between).norm() > 0.5 * error.norm()


def test_points_on_a_surface_are_interpolated_along_it():
    def on_sphere(count, seed):
        points = tensor(np.random.default_rng(seed).normal(size=(count, 3)))
        return points / points.norm(dim=1, keepdim=True)

    grid, between = on_sphere(2000, 0), on_sphere(50, 1)
    close(Interpolation(grid, smooth(grid)).values(between), smooth(between), atol=5e-3)


def test_the_mean_has_a_slope_along_the_curve():
    t, theta = tensor([0.33, 1.27]).requires_grad_(), np.array([[0.4, 0.6]])
    (slope,) = torch.autograd.grad(emulator_of("curve")(t, theta[0]).sum(), t)
    at = t.detach().numpy()
    close(slope, (ringing(theta, at + 1e-5) - ringing(theta, at - 1e-5))[0] / 2e-5, atol=5e-3)


def test_a_coarse_grid_adds_to_the_variance_between_its_points():
    theta, coarse, between = design(30, 2), np.linspace(0, 2, 5), np.linspace(0.25, 1.75, 4)
    mean, variance = GPEmulator.fit(None, theta, ringing(theta, coarse), along=coarse).predict(between, theta[0])
    error = mean - tensor(ringing(theta[:1], between)[0])
    assert 0.3 < variance.sum().sqrt() / error.norm() < 10


def test_it_warns_past_the_grid_and_in_its_holes():
    with pytest.warns(CalibrationWarning, match="extrapolate to t = 2.5"):
        emulator_of("curve")([2.5], [0.5, 0.5])
    points, theta = design(1500, 2), design(10, 1)
    points = points[points.min(1) < 0.4]
    emulator = GPEmulator.fit(None, theta, np.sin(theta + points.sum(1)), along={"u": points[:, 0], "v": points[:, 1]})
    assert emulator.extrapolation(tensor([[0.2, 0.9]]), tensor([[0.5]])) == []
    with pytest.warns(CalibrationWarning, match="u = 0.9, v = 0.9, where its grid has no points"):
        emulator([[0.9, 0.9]], [0.5])
