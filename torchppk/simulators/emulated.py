"""Gaussian processes in the place of a simulator: our own emulators, and the user's GPyTorch or BoTorch models.

The posterior mean serves as the simulator, and posterior draws about it serve as its error. The user's model is drawn
from jointly at fixed anchor points, and each draw is then continued to a function of x and θ.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch import settings
from scipy.spatial import KDTree
from torch import Tensor, nn

from torchppk_emulators import GPEmulator
from torchppk_emulators.emulator import Mean
from torchppk_emulators.errors import EmulatorErrors, PreparedRows
from torchppk_emulators.paths import ErrorPaths, continue_draws
from torchppk_emulators.reach import avoided, fails_nearby
from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.names import positions

from ..problem.copies import light_copy
from ..problem.parameters import ParameterSpace
from ..problem.quadrature import sobol_points
from .interface import BatchFunction, ErrorDraws, SimulatorAdapter

__all__ = ["EmulatorAdapter", "UsersGPAdapter"]


_CORRELATIONS_PER_OUTPUT = 4  # one output costs a loss about as much as this many correlations with the runs


class EmulatorAdapter(SimulatorAdapter):
    """Adapts an emulator to the problem's names, ``controls`` and ``parameters``, and to the device of ``x``."""

    trusted = True

    def __init__(self, emulator: GPEmulator, x: Tensor, controls: list[str], parameters: list[str]) -> None:
        super().__init__()
        self._hold(light_copy(emulator).to(x.device, x.dtype).requires_grad_(False), owned=True)
        self.outputs, self.responses = emulator.responses, emulator.response_names
        self.work = emulator.run_count * emulator.nugget.numel() // _CORRELATIONS_PER_OUTPUT
        self.controls = positions(controls, emulator.control_names, "x", len(controls))
        """Where each of the emulator's controls stands among the problem's."""
        self.parameters_order = positions(parameters, emulator.parameter_names, "bounds", len(parameters))
        self.selected = list(range(emulator.responses))
        """Which of the emulator's responses it gives."""
        self._names = [controls[i] for i in self.controls] + [parameters[i] for i in self.parameters_order]

    def select(self, places: list[int]) -> None:
        self.selected = [self.selected[i] for i in places]
        self.responses = self.responses and [self.responses[i] for i in places]
        self.outputs = len(places)

    def pick(self, outputs: Tensor) -> Tensor:
        """Keep the selected responses of ``outputs``, which has all of the emulator's along its last axis."""
        return outputs if self.selected == list(range(outputs.shape[-1])) else outputs[..., self.selected]

    def extrapolation(self, x: Tensor, theta: Tensor) -> list[str]:
        return self.function.extrapolation(x[:, self.controls], theta[:, self.parameters_order], self._names)

    def _tried(self) -> Tensor:
        """Return the θ of every run, the failed ones last, on the scale that the processes see."""
        emulator = self.function
        return emulator._theta_in_logs(
            torch.cat([emulator.runs, emulator.failed_inputs])[:, len(emulator.run_columns) :]
        )

    def avoided(self, theta: Tensor) -> list[list[str]]:
        """For each of ``theta`` (b, q), name the parameters in whose combination the runs avoid it, if any."""
        emulator, names = self.function, self._names[len(self.controls) :]
        subsets = avoided(self._tried(), emulator._theta_in_logs(theta[:, self.parameters_order]))
        return [[names[i] for i in subset] for subset in subsets]

    def share_failing(self, x: Tensor, theta: Tensor) -> float:
        """Return the share of the outputs at ``x`` (n, d) that failed in most of the runs nearest to ``theta`` (q,)."""
        emulator = self.function
        missing = self.pick(emulator.outputs.isnan().reshape(emulator.run_count, -1, emulator.responses))
        if not (missing.any() or len(emulator.failed_inputs)):
            return 0.0
        missing = torch.cat([missing, missing.new_ones(len(emulator.failed_inputs), *missing.shape[1:])])
        fails = (
            fails_nearby(self._tried(), missing, emulator._theta_in_logs(theta[self.parameters_order])).cpu().numpy()
        )
        if emulator.grid is None:
            return float(fails.mean())
        grid, along = emulator.grid.cpu().numpy(), x[:, self.controls][:, emulator.along_columns].cpu().numpy()
        spread = np.where(np.ptp(grid, axis=0) > 0, np.ptp(grid, axis=0), 1.0)
        return float(fails[KDTree(grid / spread).query(along / spread)[1]].mean())

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        return _MeanInProblemOrder(self.function._mean_at(x[:, self.controls]), self)

    def draw_errors(self, count: int, rng: np.random.Generator) -> ErrorDraws:
        return _ErrorsInProblemOrder(EmulatorErrors(self.function, count, rng), self)

    def record(self) -> Archive:
        return self.function.record()


class _MeanInProblemOrder:
    """An emulator's mean, with the parameters and the responses in the problem's order."""

    def __init__(self, mean: Mean, adapter: EmulatorAdapter) -> None:
        self._mean, self._adapter = mean, adapter

    def __call__(self, theta: Tensor) -> Tensor:
        return self._adapter.pick(self._mean(theta[:, self._adapter.parameters_order]))

    def linearise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        pick, order = self._adapter.pick, self._adapter.parameters_order
        values, jacobian = self._mean.linearise(theta[:, order])
        return pick(values), pick(jacobian.mT).mT[..., [order.index(i) for i in range(len(order))]]


class _ErrorsInProblemOrder:
    """An emulator's errors, with the controls, the parameters and the responses in the problem's order."""

    def __init__(self, errors: EmulatorErrors, adapter: EmulatorAdapter) -> None:
        self._errors, self._adapter = errors, adapter

    def prepare(self, x: Tensor) -> PreparedRows:
        return self._errors.prepare(x[:, self._adapter.controls])

    def width(self, prepared: PreparedRows) -> int:
        return self._errors.width(prepared)

    def paired(self, prepared: PreparedRows, theta: Tensor, draws: Tensor) -> Tensor:
        return self._adapter.pick(self._errors.paired(prepared, theta[:, self._adapter.parameters_order], draws))

    def summed(self, prepared: PreparedRows, theta: Tensor, weights: Tensor) -> Tensor:
        selected, responses = self._adapter.selected, range(self._adapter.function.responses)
        with_zeros = torch.nn.functional.pad(weights, (0, 1))
        all_weights = with_zeros[..., [selected.index(j) if j in selected else -1 for j in responses]]
        return self._errors.summed(prepared, theta[:, self._adapter.parameters_order], all_weights)

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        adapter = self._adapter
        return adapter.pick(self._errors.at_runs(x[:, adapter.controls], theta[:, adapter.parameters_order]))


# The user's own GPyTorch or BoTorch model

_ANCHORS = 384  # points at which the model's own joint posterior is drawn from
_BLOCK = 32  # rows in one entry of a batch
_BLOCKS = 256  # entries of the batch in one call of the model
_ROWS_WITHOUT_BATCH = 512
_EXACT_SIZE = 10_000  # training points up to which GPyTorch is kept from its iterative solves, which are random
_TRIAL_ROWS = 40  # more than a block, so that a batch has several entries
_ROUNDING = 1e-6  # the relative difference that rounding can make in an ill-conditioned model


def _posterior(model: Any, inputs: Tensor) -> Any:
    return getattr(model, "posterior", model)(inputs)


class _MeanCall(NamedTuple):
    """A way to ask a model for its mean. A model computes covariances between all the rows that it is given."""

    in_batch: bool
    """Whether small blocks of rows go in as a batch. A model that has a batch of its own cannot take one."""
    skip_variances: bool
    """This is faster, but some models fail then, and a transformed outcome's mean changes."""

    def mean(self, model: nn.Module, inputs: Tensor) -> Tensor:
        """Return the mean (n, k) at ``inputs`` (n, p)."""
        padded = torch.cat([inputs, inputs[:1].expand(-len(inputs) % _BLOCK, -1)])
        calls = padded.unflatten(0, (-1, _BLOCK)).split(_BLOCKS) if self.in_batch else padded.split(_ROWS_WITHOUT_BATCH)
        skipping = settings.skip_posterior_variances(self.skip_variances)
        with _exact_solves(), skipping, settings.max_eager_kernel_size(0):
            means = [_posterior(model, rows).mean.reshape(rows.shape[:-1].numel(), -1) for rows in calls]
        return torch.cat(means)[: len(inputs)]

    @classmethod
    def fastest(cls, model: nn.Module, trial: Tensor) -> _MeanCall:
        """Find the fastest way that gives the same mean at ``trial`` as a plain call does."""
        with _exact_solves():
            expected = _posterior(model, trial).mean
        if expected.ndim > 2 or len(expected) != len(trial):
            raise ValueError("The model is a batch of models.")
        expected = expected.reshape(len(trial), -1)
        # A variational model would factor its inducing points anew for each block.
        is_variational = any(isinstance(module, gpytorch.models.ApproximateGP) for module in model.modules())
        for way in itertools.product((False,) if is_variational else (True, False), (True, False)):
            with contextlib.suppress(RuntimeError):
                found = cls(*way).mean(model, trial)
                if found.shape == expected.shape and (found - expected).abs().max() <= _ROUNDING * expected.abs().max():
                    return cls(*way)
        raise ValueError("The model's posterior is not finite, or changes with the shape of its input.")


def _members(model: Any) -> list[nn.Module]:
    """List the independent models in one of GPyTorch's or BoTorch's lists, or else the model alone."""
    is_list = any(kind.__name__ in ("AbstractModelList", "ModelList") for kind in type(model).__mro__)
    return [part for member in model.models for part in _members(member)] if is_list else [model]


class UsersGPAdapter(SimulatorAdapter):
    """Adapts a ``model`` that takes x and θ side by side in one matrix. Make one with :meth:`attempt`."""

    anchors: Tensor

    def __init__(self, model: nn.Module, sample: Tensor, space: ParameterSpace) -> None:
        super().__init__()
        self._hold(_copy_without_caches(model).to(sample.device, sample.dtype).eval().requires_grad_(False), True)
        self._controls = sample.shape[1]
        self.register_buffer("anchors", _anchors(sample, space), persistent=False)
        trial = self.anchors[:_TRIAL_ROWS]
        with torch.no_grad():
            self._calls = [_MeanCall.fastest(member, trial) for member in _members(self.function)]
        draws = self._joint_draws(trial, 2, np.random.default_rng(0))
        if not draws.isfinite().all():
            raise ValueError("The model's posterior is not finite.")
        self.outputs = draws.shape[2]

    @classmethod
    def attempt(cls, function: Any, sample: Tensor, space: ParameterSpace) -> UsersGPAdapter | None:
        """Return an adapter if ``function`` is such a model and works at the settings ``sample`` (n, d), or None."""
        has_posterior = isinstance(function, nn.Module) and hasattr(function, "posterior")
        if not (has_posterior or isinstance(function, gpytorch.models.GP)):
            return None
        try:
            return cls(function, sample, space)
        except Exception:  # it is then called as any function is, and a warning says that its error is left out
            return None

    def _mean(self, inputs: Tensor) -> Tensor:
        pairs = zip(self._calls, _members(self.function), strict=True)
        return torch.cat([call.mean(member, inputs) for call, member in pairs], 1)

    def _joint_draws(self, inputs: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """Return draws (count, n, k) from the posterior at ``inputs``, minus its mean."""
        with _exact_solves(), torch.no_grad():
            parts = [_centred_draws(_posterior(member, inputs), count, rng) for member in _members(self.function)]
        return torch.cat([part.reshape(count, len(inputs), -1) for part in parts], 2)

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        def outputs(theta: Tensor) -> Tensor:
            inputs = torch.cat([x.expand(len(theta), -1, -1), theta[:, None].expand(-1, len(x), -1)], -1)
            return self._mean(inputs.flatten(0, 1)).reshape(len(theta), len(x), self.outputs)

        return outputs

    def draw_errors(self, count: int, rng: np.random.Generator) -> ErrorDraws:
        draws = self._joint_draws(self.anchors, count, rng)
        return _ContinuedDraws([continue_draws(self.anchors, part.T, self._controls, rng) for part in draws.unbind(2)])

    def remarks(self) -> dict[str, str]:
        return {"emulator": f"a {type(self.function).__name__}, whose posterior enters the interval"}


class _ContinuedDraws:
    """Draws of a model's error as functions of x and θ. ``paths`` has an entry for each response."""

    def __init__(self, paths: list[ErrorPaths]) -> None:
        self._paths = paths

    def prepare(self, x: Tensor) -> list[Tensor]:
        return [paths.x_part(x) for paths in self._paths]

    def width(self, prepared: list[Tensor]) -> int:
        return sum(paths.width for paths in self._paths)

    def paired(self, prepared: list[Tensor], theta: Tensor, draws: Tensor) -> Tensor:
        pairs = zip(self._paths, prepared, strict=True)
        return torch.stack([paths.paired(x_part, paths.theta_part(theta), draws) for paths, x_part in pairs], -1)

    def summed(self, prepared: list[Tensor], theta: Tensor, weights: Tensor) -> Tensor:
        parts = zip(self._paths, prepared, weights.unbind(-1), strict=True)
        sums = [paths.summed(x_part, paths.theta_part(theta), own) for paths, x_part, own in parts]
        return torch.stack(sums).sum(0)

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        return torch.stack([paths.at_points(torch.cat([x, theta], 1)) for paths in self._paths], -1)


def _copy_without_caches(model: nn.Module) -> nn.Module:
    """Copy the model without GPyTorch's caches, whose graphs cannot be copied and which ignore ``.to()``."""
    caches = [vars(module)["_memoize_cache"] for module in model.modules() if "_memoize_cache" in vars(module)]
    return copy.deepcopy(model, {id(cache): {} for cache in caches})


def _anchors(sample: Tensor, space: ParameterSpace) -> Tensor:
    """Return Sobol points (anchors, d + q) over the bounds, and over the values of each control in ``sample``."""
    controls = sample.shape[1]
    cube = like(sobol_points(_ANCHORS, controls + space.size, 0), sample)
    ranks = (cube[:, :controls] * len(sample)).long().clamp(max=len(sample) - 1)
    x = sample.sort(0).values.gather(0, ranks)
    return torch.cat([x, space.to_user(space.from_cube(cube[:, controls:]))], 1)


@contextlib.contextmanager
def _exact_solves() -> Iterator[None]:
    with settings.max_cholesky_size(_EXACT_SIZE), warnings.catch_warnings():
        warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
        yield


def _centred_draws(posterior: Any, count: int, rng: np.random.Generator) -> Tensor:
    """Return ``count`` draws, minus their mean, from a GPyTorch distribution or a BoTorch posterior."""
    normal, mean = getattr(posterior, "distribution", posterior), posterior.mean
    if not isinstance(normal, gpytorch.distributions.MultivariateNormal):
        scores = like(rng.standard_normal((count, *posterior.base_sample_shape)), mean)
        return posterior.rsample_from_base_samples(torch.Size([count]), scores) - mean
    # A Cholesky factor would need jitter, which can exceed the whole variance of a model with small outputs.
    covariance = normal.covariance_matrix
    sd = covariance.diagonal().clamp(min=0).sqrt()
    values, vectors = torch.linalg.eigh((covariance / sd / sd[:, None]).nan_to_num(0.0, 0.0, 0.0).clamp(-1, 1))
    root = vectors * values.clamp(min=0).sqrt() @ vectors.T * sd
    draws = like(rng.standard_normal((count, len(root))), mean) @ root
    if getattr(normal, "_interleaved", True):
        return draws.reshape(count, *mean.shape)
    return draws.reshape(count, *reversed(mean.shape)).mT
