"""Fitting the hyperparameters of an emulator's processes, and deciding whether the runs show noise.

The Matérn kernel is fitted first. The search for the warped kernel goes on from its mode.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from .correlations import warped
from .kriging import JITTER, Hyperparameters
from .marginal_likelihood import START_SIZE, LogMarginalPosterior, PullBack, find_mode, refine_mode
from .matern import NU
from .shared.arrays import like
from .shared.bfgs import Minima

__all__ = ["HyperparameterSearch", "first_known", "varies"]


_FIT_SIZE = 1024  # runs on which the lengthscales are fitted
_ADAPT_SIZE = 512  # runs on which each of several processes, or a warp, is fitted
_FIT_COLUMNS = 128  # outputs on which a shared correlation is fitted: neighbours on a grid say much the same
_CONSTANT_OUTPUT = 1e-9  # an output that varies this much less than the most varied one holds only rounding
_KEPT_RUNS = 2 / 3  # the share that a fit keeps of runs with gaps, since runs tell it more than outputs do
_NOISE_EVIDENCE = 3.0  # the log density that a nugget must gain to be accepted
_FAINT_NUGGETS = (1e-10, 1e-7, 1e-4)
_EXACT = (JITTER, JITTER)
_FREE = (JITTER, 1e2)
# A warp's rate times the input's range has a normal prior with this standard deviation. With 2, the likelihood favours
# warps that leave the steep corner far from every run: the error there grew by up to 40% in trials.
_WARP_SD = 0.5
_WARPED_JITTER = 1e-11  # with less, rounding in the density misleads the search; with 1e-9, flat simulators lose
_SHORTER = 0.7  # the log of the factor by which its lengthscales are typically shorter than Matérn ones
_LOG_ALPHA_SD = 2.0
_ALPHAS = (0.1, 50.0)  # a smaller α gained nothing on sums of effects, and a larger one is the Gaussian kernel
_CLOSE_ENOUGH = 0.02  # the log density that a further step must promise


@dataclass(frozen=True)
class _WarpedPosterior(LogMarginalPosterior):
    """The posterior for the warped kernel. A point holds the log rates, the warps, log α and the log nugget."""

    def limits(self) -> list[tuple[float, float]]:
        warps = [(-math.inf, math.inf)] * self.x.shape[1]
        return [*super().limits(), *warps, (math.log(_ALPHAS[0]), math.log(_ALPHAS[1]))]

    @property
    def tolerance(self) -> float:
        return max(_CLOSE_ENOUGH, super().tolerance)

    def _kernel(self, point: Tensor, derivative: bool) -> tuple[Tensor, PullBack]:
        """With d the distance along one input, in lengthscales, each factor is (1 + d² / 2α)^(−α)."""
        (log_rate, warp), alpha = point[:, :-2, None].chunk(2, 1), point[:, -2, None, None].exp()
        scaled = warped(self.x.T, warp) * log_rate.exp()
        distance = scaled[..., None, :] - scaled[..., None]
        base = distance.square().div_(2 * alpha[..., None]).add_(1)
        log_matrix = -alpha * base.prod(1).log_()
        matrix = log_matrix.exp()

        def pull_back(sensitivity: Tensor) -> Tensor:
            weight = sensitivity * matrix
            of_scaled = distance.div_(base).mul_(weight[:, None]).sum(3)
            of_rate = (of_scaled * scaled).sum(2)
            # The warp's derivative in its rate is taken by central differences, which have no 0/0 at the rate 0.
            bend = (warped(self.x.T, warp + 1e-4) - warped(self.x.T, warp - 1e-4)) / 2e-4 * log_rate.exp()
            of_alpha = ((weight * log_matrix).sum((1, 2)) - of_rate.sum(1))[:, None] / 2
            return torch.cat([of_rate, (of_scaled * bend).sum(2), of_alpha, torch.zeros_like(of_alpha)], 1)

        return matrix.clone(), pull_back

    def _jointly_robust(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Add the normal priors of the warps and of log α."""
        p = self.x.shape[1]
        log_rate, shape, log_nugget = point.tensor_split([p, -1], 1)
        value, gradient = super()._jointly_robust(torch.cat([log_rate, log_nugget], 1))
        of_shape = shape / like([_WARP_SD] * p + [_LOG_ALPHA_SD], shape).square()
        return value + (shape * of_shape).sum(1) / 2, torch.cat([gradient[:, :p], of_shape, gradient[:, p:]], 1)


class HyperparameterSearch:
    """Finds posterior modes for processes over ``inputs`` (m, p). ``nugget`` is as in ``GPEmulator.fit``."""

    def __init__(self, inputs: Tensor, nugget: bool | float | None) -> None:
        if nugget is not None and not (isinstance(nugget, Real) and 0 <= nugget < math.inf):
            raise ValueError(f"nugget must be None, True, False or a number that is not negative, not {nugget!r}.")
        low, high = inputs.aminmax(dim=0)
        self._spread = high - low
        self._varies = self._spread > 0
        if not self._varies.any():
            raise ValueError("Every run has the same x and theta, so there is nothing to emulate.")
        self._unit_inputs = ((inputs - inputs.mean(0)) / self._spread)[:, self._varies]
        self._idle_lengthscale = inputs[0].abs().clamp(min=1.0)  # for an input that never varies
        self._limits = _nugget_limits(nugget, repeated=len(inputs.unique(dim=0)) < len(inputs))

    def _posterior(
        self, targets: Tensor, model: type[LogMarginalPosterior] = LogMarginalPosterior
    ) -> LogMarginalPosterior:
        sd = (targets - targets.nanmean(0)).square().nanmean(0).sqrt()
        varied = (sd > _CONSTANT_OUTPUT * sd.max()).nonzero()[:, 0]
        inputs, targets = _without_gaps(self._unit_inputs, targets[:, varied])
        chosen = targets[:, :: math.ceil(targets.shape[1] / _FIT_COLUMNS)]
        standardised = ((chosen - chosen.mean(0)) / chosen.std(0)).nan_to_num(0.0)
        ones = torch.ones_like(chosen[:, 0])
        return model(inputs, standardised.squeeze(1), ones[:, None], ones, nu=NU, product=True)

    def find(self, targets: Tensor) -> list[Minima]:
        """The mode for the columns of ``targets`` (m, c), which share a correlation.

        If the runs chose a nugget by themselves, the mode without one may follow as a second candidate.
        """
        posterior = self._posterior(targets)
        if self._limits is not None:
            return [find_mode(posterior, self._limits, _FIT_SIZE)]
        small = posterior.subset(START_SIZE)
        exact, noisy = find_mode(small, _EXACT, START_SIZE), find_mode(small, _FREE, START_SIZE)
        modes = [noisy, exact] if _shows_noise(noisy, exact) else [exact]
        return modes if small is posterior else [_with_more_runs(posterior.subset(_FIT_SIZE), modes[0])]

    def adapt(self, mode: Minima, targets: Tensor) -> Minima:
        """Find the mode for ``targets``, starting from the ``mode`` of related targets."""
        if not varies(targets):
            return mode
        posterior = self._posterior(targets).subset(_ADAPT_SIZE)
        if self._limits is not None:
            return refine_mode(posterior, mode.point, self._limits)
        noisy = refine_mode(posterior, _best_nugget(posterior, mode.point), _FREE)
        as_good_as_exact = noisy.point[0, -1] <= math.log(_FAINT_NUGGETS[0])
        if as_good_as_exact or len(targets) > START_SIZE:  # so many runs tell noise from roughness by themselves
            return noisy
        exact = refine_mode(posterior, mode.point, _EXACT)
        return noisy if _shows_noise(noisy, exact) else exact

    def warp(self, mode: Minima, targets: Tensor) -> Minima:
        """Find the warped kernel's mode for ``targets``, from the Matérn kernel's ``mode`` for them.

        That mode decides whether the runs show noise, since so smooth a kernel would take any roughness for noise.
        """
        log_rate, log_nugget = mode.point[:, :-1], mode.point[:, -1:]
        start = torch.cat([log_rate + _SHORTER, torch.zeros_like(mode.point), log_nugget], 1)
        if not varies(targets):
            return mode._replace(point=start)
        low, high = self._limits or (_EXACT if log_nugget <= math.log(_FAINT_NUGGETS[0]) else _FREE)
        limits = max(low, _WARPED_JITTER), max(high, _WARPED_JITTER)
        return find_mode(self._posterior(targets, _WarpedPosterior), limits, _ADAPT_SIZE, start)

    def hyperparameters(self, mode: Minima) -> Hyperparameters:
        """Convert a ``mode`` of either kernel to the units of the inputs."""
        spread = self._spread[self._varies]
        log_rate, warp, log_nugget = mode.point[0].tensor_split([len(spread), -1])
        lengthscale = self._idle_lengthscale.masked_scatter(self._varies, spread * torch.exp(-log_rate))
        if not len(warp):
            return Hyperparameters(lengthscale, log_nugget[0].exp())
        rate = torch.zeros_like(lengthscale).masked_scatter(self._varies, warp[:-1] / spread)
        return Hyperparameters(lengthscale, log_nugget[0].exp(), torch.cat([rate, warp[-1:].exp()]))


def first_known(y: Tensor) -> Tensor:
    """Return each output's value in the first of the runs ``y`` (m, ...) that has one."""
    return y.gather(0, y.isnan().byte().argmin(0, keepdim=True))[0]


def varies(y: Tensor) -> bool:
    """Say whether any output differs between the runs ``y`` (m, ...) that have it."""
    return bool(((y - first_known(y)).abs() > 0).any())


def _without_gaps(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Choose a complete block of ``targets`` (m, c): the columns with the fewest gaps that most runs share."""
    missing = targets.isnan()
    if not missing.any():
        return inputs, targets
    order = missing.sum(0).argsort(stable=True)
    complete = missing[:, order].long().cumsum(1) == 0
    counts = complete.sum(0)
    taken = int((counts >= _KEPT_RUNS * counts[0]).sum())
    rows = complete[:, taken - 1]
    return inputs[rows], targets[rows][:, order[:taken].sort().values]


def _nugget_limits(nugget: bool | float | None, repeated: bool) -> tuple[float, float] | None:
    """Return the nugget's limits, or None if the runs are to decide. ``repeated`` says whether inputs recur."""
    if nugget is None:
        return _FREE if repeated else None
    if nugget is True:
        return _FREE
    if repeated and not nugget:
        raise ValueError("Some runs have the same inputs but different outputs, so they need a nugget.")
    return max(nugget, JITTER), max(nugget, JITTER)


def _shows_noise(noisy: Minima, exact: Minima) -> bool:
    return bool(noisy.value < exact.value - _NOISE_EVIDENCE)


def _best_nugget(posterior: LogMarginalPosterior, point: Tensor) -> Tensor:
    """Return ``point`` (1, p + 1), with a faint nugget if that is better. A tiny one has no gradient to follow."""
    starts = point.repeat(1 + len(_FAINT_NUGGETS), 1)
    starts[1:, -1] = like(_FAINT_NUGGETS, starts).log()
    return starts[posterior(starts, derivative=False)[0].argmin()[None]]


def _with_more_runs(posterior: LogMarginalPosterior, mode: Minima) -> Minima:
    """Refine ``mode`` on more runs. The nugget is free, since they may show noise too faint for a subset."""
    identity = torch.diag(torch.ones_like(mode.point[0]))
    return refine_mode(posterior, _best_nugget(posterior, mode.point), _FREE, mode.hessian + identity)
