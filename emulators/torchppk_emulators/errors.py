"""Draws of an emulator's error, correlated over θ, along the grid and between the responses.

A draw is a sum of a few terms for each process. A term is a random function of the run's inputs (a path) times a
random direction among the outputs. That has the covariance of a path for every output, at the cost of a few paths.
The draws are inflated where leave-one-out errors show that the emulator is overconfident.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .emulator import GPEmulator
from .kriging import Kriging
from .paths import ErrorPaths
from .shared.arrays import like

__all__ = ["EmulatorErrors", "PreparedRows"]


_EDGE_DECAY = 12.0  # an edge's term falls by e in a twelfth of the range: about the reach of the outermost runs
_EDGE_HEIGHT = 2.0  # an edge's term then changes as much across the range as the linear term does
_PRIOR_INPUTS = 4  # coefficients have a prior variance of 1 up to so many inputs; more inputs share that total
_NEWTON_STEPS = 25
_FLOOR = 0.5  # the least variance anywhere, as a share of the average. It allows for errors that no run showed.
_LEAST_AVERAGE = 0.25  # the least average variance ratio that is believed, however well the runs are predicted
_FEW_RUNS = 8  # so few left-out runs cannot show that the error is smaller than the process expects
_MOST_OVERFIT = 2.5  # caps a second factor, which allows for lengthscales that were fitted to the left-out runs too


class VarianceInflation:
    """A smooth factor for the errors of ``process``, whose first ``controls`` inputs are x.

    A stationary process expects the same roughness everywhere, but a decay is steep only at early times, and most
    simulators are hardest at some edge. The standardised leave-one-out errors show where. Their variance is given a
    log-linear model that has, for each input, a slope and a term for each edge. ``optimism`` and ``overfit`` are
    the predictor's.
    """

    def __init__(self, process: Kriging, controls: int, optimism: Tensor | float = 1.0, overfit: float = 1.0) -> None:
        self._process, self._x, self._theta = process, slice(controls), slice(controls, None)
        self._low, high = process.runs.aminmax(dim=0)
        self._range = torch.where(high > self._low, high - self._low, 1.0)
        held_out = process.held_out()
        squared, expected = (held_out.error.square().T * optimism).T, held_out.share[:, None] * held_out.variance
        ratios = _finite_or_zero(squared.sum(1) / expected.sum(1))
        average = ratios.mean()
        self.of_scores = _finite_or_zero(_finite_or_zero(squared / expected).mean(0) / average).clamp(min=1.0).sqrt()
        """(c,): a further factor for the scores that are predicted worse than the others."""
        self._floor = _FLOOR * average.clamp(min=_LEAST_AVERAGE)
        if len(process.runs) <= _FEW_RUNS or overfit > 1:  # then small left-out errors prove nothing
            self._floor = self._floor.clamp(min=1.0)
        # The more the runs contradict the process, the more its fitted lengthscales hide.
        self._overfit = overfit * average.clamp(1.0, _MOST_OVERFIT)
        features = self._features(process.runs, slice(None))
        level, self._coefficients = _fit_log_variance(features, _finite_or_zero(ratios / average))
        self._scale = average * level.exp()

    def _features(self, scaled: Tensor, columns: slice) -> Tensor:
        """Return the regressors (n, inputs, 3): a linear term and two edge terms for each input."""
        unit = ((scaled - self._low[columns]) / self._range[columns]).clamp(0, 1)
        edges = [_EDGE_HEIGHT * torch.exp(-_EDGE_DECAY * distance) for distance in (unit, 1 - unit)]
        return torch.stack([2 * unit - 1, *edges], -1)

    def _log_variance(self, values: Tensor, columns: slice) -> Tensor:
        features = self._features(self._process.scaled(values, columns), columns)
        return (features * self._coefficients[columns]).sum((1, 2))

    def _factor(self, log_variance: Tensor) -> Tensor:
        """Return the factor for the standard deviation. ``hypot`` applies the floor without a kink."""
        return (self._overfit * torch.hypot(self._scale * log_variance.exp(), self._floor)).sqrt()

    def crossed(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return the factor (b, n) for each of ``theta`` (b, q) with each of ``x`` (n, controls)."""
        return self._factor(self._log_variance(theta, self._theta)[:, None] + self._log_variance(x, self._x))

    def at_points(self, inputs: Tensor) -> Tensor:
        """Return the factor (n,) for rows that hold both x and θ."""
        return self._factor(self._log_variance(inputs, slice(None)))


def _finite_or_zero(values: Tensor) -> Tensor:
    """Replace undefined ratios by 0. A score that never changes gives 0/0."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def _fit_log_variance(features: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the log-linear variance model to ``squares`` (m,) of normal errors, by Newton's method.

    Returns the posterior mode of the intercept and of the coefficients (inputs, 3).
    """
    design = torch.cat([torch.ones_like(squares[:, None]), features.flatten(1)], 1)
    precision = torch.full_like(design[0], max(1.0, features.shape[1] / _PRIOR_INPUTS))
    precision[0] = 0
    coefficients = torch.zeros_like(precision)
    for _ in range(_NEWTON_STEPS):
        ratios = squares * torch.exp(-design @ coefficients)
        gradient = design.T @ (ratios - 1) / 2 - precision * coefficients
        curvature = design.T * ratios.clamp(min=1.0) @ design / 2  # never below Fisher's, which damps Newton's step
        coefficients = coefficients + torch.linalg.solve(curvature + torch.diag(precision), gradient)
    return coefficients[0], coefficients[1:].view(features.shape[1:])


_TERMS = 4  # with this many terms, a draw's 97.5% point is within 5% of a normal one's
_FEATURES = 768  # the Fourier features that the processes share out
_FEWEST_FEATURES = 256  # for each process


class PreparedRows(NamedTuple):
    """The parts of the draws that depend only on x (n, d)."""

    distinct: Tensor
    """The distinct values of the runs' own controls."""
    x_parts: list[Tensor]
    """Each process's ``ErrorPaths.x_part`` at those values."""
    place: Tensor
    """(n,): each row's index in ``distinct``."""
    loadings: Tensor
    """The predictor's loadings at the rows: (n, c, r), or (1, c, r) without a grid."""
    of_interpolation: Tensor
    """(n, ·, r), a root of the covariance that interpolating along the grid adds."""


class _ProcessErrors:
    """The terms of one process. ``root`` (its scores, c) is its part of the mixing, and ``scale`` is (count, 1)."""

    def __init__(
        self, paths: ErrorPaths, inflation: VarianceInflation, root: Tensor, scale: Tensor, rng: np.random.Generator
    ) -> None:
        self.paths, self.inflation, self.root = paths, inflation, root
        count, pool = len(scale), len(paths.constant)
        if len(root) <= _TERMS:
            coefficients = torch.diag(torch.ones_like(root[:, 0]))[:, None]
        else:
            coefficients = like(rng.standard_normal((_TERMS, count, len(root))), root) / _TERMS**0.5
        # Each term of a draw takes another path from one pool, so that more terms need no more paths.
        first, stride = torch.arange(count, device=root.device), pool // _TERMS
        self.terms = [((first + i * stride) % pool, each * scale) for i, each in enumerate(coefficients)]
        """A term holds each draw's path in the pool, (count,), and its coefficients on the rows of ``root``."""

    def paired(self, x_part: Tensor, rows: PreparedRows, theta: Tensor, draws: Tensor) -> Iterator[Tensor]:
        theta_part, factor = self.paths.theta_part(theta), self.inflation.crossed(rows.distinct, theta)
        for paths, coefficients in self.terms:
            values = factor * self.paths.paired(x_part, theta_part, paths[draws])
            at_rows = values[:, rows.place] if len(x_part) > 1 else values
            yield at_rows[..., None] * _to_outputs(coefficients[draws] @ self.root, rows.loadings)

    def summed(self, x_part: Tensor, rows: PreparedRows, theta: Tensor, weights: Tensor) -> Iterator[Tensor]:
        """Sum over x and over the scores, looping over whichever has fewer values."""
        theta_part = self.paths.theta_part(theta)
        effects = (self.root @ rows.loadings).expand(len(rows.place), -1, -1)
        weights = weights * self.inflation.crossed(rows.distinct, theta)[:, rows.place, None]
        if len(x_part) < len(self.root):
            for i, one_x in enumerate(x_part.split(1)):
                here = rows.place == i
                score_weights = torch.einsum("bnr,ncr->cb", weights[:, here], effects[here])
                values = self.paths.summed(one_x, theta_part, torch.ones_like(theta[:, :1]))
                yield from (values[paths] * (coefficients @ score_weights) for paths, coefficients in self.terms)
        else:
            at_rows = x_part[rows.place]
            for j, effect in enumerate(effects.unbind(1)):
                values = self.paths.summed(at_rows, theta_part, (weights * effect).sum(-1))
                yield from (values[paths] * coefficients[:, j, None] for paths, coefficients in self.terms)

    def at_points(self, inputs: Tensor, loadings: Tensor) -> Iterator[Tensor]:
        values = self.paths.at_points(inputs) * self.inflation.at_points(inputs)
        for paths, coefficients in self.terms:
            yield values[paths, :, None] * _to_outputs(coefficients @ self.root, loadings)


class EmulatorErrors:
    """``count`` draws of the emulator's error, as differentiable functions of θ.

    Shapes are those of ``Predictor``, and x and θ are in the emulator's order.
    """

    def __init__(self, emulator: GPEmulator, count: int, rng: np.random.Generator) -> None:
        self._emulator, self._predictor = emulator, emulator._predictor
        processes, freedom = self._predictor.processes, emulator.run_count - 1
        features = max(_FEWEST_FEATURES, _FEATURES // len(processes))
        student = like(np.sqrt(freedom / rng.chisquare(freedom, (count, 1))), emulator.runs)
        controls = len(emulator.run_columns)
        optimism, overfit = self._predictor.optimism(), self._predictor.overfit
        inflations = [VarianceInflation(process, controls, optimism, overfit) for process in processes]
        mixing = self._predictor.mixing * torch.cat([inflation.of_scores for inflation in inflations])
        rough = controls == 0 and len(emulator.runs.unique(dim=0)) == emulator.run_count
        self._parts = []
        for process, inflation, root in zip(processes, inflations, mixing.split(self._predictor.sizes), strict=True):
            paths = ErrorPaths(process, controls, max(count, _TERMS), features, rng)
            if rough:
                # With no repeated runs to show noise, the nugget may be detail that a run at θ* would have too.
                # Nothing averages it out, since one run gives all the outputs.
                paths.add_nugget(rng)
            self._parts.append(_ProcessErrors(paths, inflation, root, student, rng))
        self._interpolation_normals = like(rng.standard_normal((count, 1 + len(mixing))), mixing)

    def prepare(self, x: Tensor) -> PreparedRows:
        own, along = self._emulator._settings(x)
        distinct, place = np.unique(own.cpu().numpy(), axis=0, return_inverse=True)
        own = like(distinct, x)
        x_parts = [part.paths.x_part(own) for part in self._parts]
        loadings, of_interpolation = self._predictor.error_loadings(along), self._predictor.interpolation_error(along)
        return PreparedRows(own, x_parts, torch.as_tensor(place, device=x.device), loadings, of_interpolation)

    def width(self, rows: PreparedRows) -> int:
        """Estimate how many numbers are held at once to evaluate one draw at one θ."""
        return max(part.paths.width for part in self._parts) + len(rows.place) * self._predictor.responses

    def _interpolation_scores(self, root: Tensor) -> Tensor:
        return self._interpolation_normals[:, : root.shape[1]]

    def paired(self, rows: PreparedRows, theta: Tensor, draws: Tensor) -> Tensor:
        """Return the error (b, n, r) of draw ``draws[i]`` at ``theta[i]``."""
        theta = self._emulator._theta_in_logs(theta)
        total = _to_outputs(self._interpolation_scores(rows.of_interpolation)[draws], rows.of_interpolation)
        for part, x_part in zip(self._parts, rows.x_parts, strict=True):
            total = sum(part.paired(x_part, rows, theta, draws), total)
        return total.expand(-1, len(rows.place), -1)

    def summed(self, rows: PreparedRows, theta: Tensor, weighted: Tensor) -> Tensor:
        """Return each draw's error at ``theta[i]``, summed with the weights ``weighted[i]`` (n, r), as (count, b)."""
        theta = self._emulator._theta_in_logs(theta)
        root = rows.of_interpolation.expand(len(rows.place), -1, -1)
        total = self._interpolation_scores(root) @ torch.einsum("bnr,ncr->cb", weighted, root)
        for part, x_part in zip(self._parts, rows.x_parts, strict=True):
            total = sum(part.summed(x_part, rows, theta, weighted), total)
        return total

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return each draw's error at ``x[i]`` and ``theta[i]``, as (count, n, r)."""
        inputs, along = self._emulator._pair(x, theta)
        loadings, root = self._predictor.error_loadings(along), self._predictor.interpolation_error(along)
        total = _to_outputs(self._interpolation_scores(root), root)
        for part in self._parts:
            total = sum(part.at_points(inputs, loadings), total)
        return total


def _to_outputs(scores: Tensor, loadings: Tensor) -> Tensor:
    """Turn scores (b, c) into outputs (b, n, r) with the loadings (n, c, r)."""
    return torch.tensordot(scores, loadings, ([1], [1]))
