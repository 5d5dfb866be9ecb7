"""An emulator's state as a GPyTorch model: its runs, kernel and likelihood, and the predictor that they imply."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from .correlations import WarpedRQKernel
from .gaps import condition
from .kriging import Hyperparameters, Kriging
from .matern import NU, MaternKernel
from .posterior import RunLikelihood
from .predictor import Predictor, RunOutputs, find_folds
from .reach import with_logs
from .shared.arrays import like

__all__ = ["EmulatorModel"]


_SAME_STATE = 1e-14  # the relative change in a hyperparameter that another device's rounding could explain
_ALL = slice(None)


class EmulatorModel(gpytorch.models.GP):
    """The base of ``GPEmulator``. With several processes, the kernel and the likelihood have a batch entry for each.

    The hyperparameters are frozen. Whenever one changes, the processes are conditioned again, and after
    ``requires_grad_()`` predictions are differentiable in them.
    """

    runs: Tensor
    """(m, p): each run's own controls, then its parameters."""
    outputs: Tensor
    """The runs' outputs are (m,), (m, r), (m, k) or (m, k, r), for r responses and k grid points. A gap is NaN."""
    grid: Tensor | None
    logarithmic: Tensor
    _fitted_variance: Tensor
    """Each process's variance when the emulator was made. The nugget is the likelihood's noise over this."""
    _conditioned_on: Tensor

    def __init__(
        self,
        runs: Tensor,
        outputs: Tensor,
        grid: Tensor | None,
        own_controls: int,
        log: Sequence[int],
        form: str,
        lengthscale: Tensor,
        nugget: float | Sequence[float] | Tensor,
        warp: Tensor | None,
    ) -> None:
        super().__init__()
        _unbind_hooks(self)
        self.log, self.form, self._own_controls = list(log), form, own_controls
        logarithmic = [i - own_controls in self.log for i in range(runs.shape[1])]
        self.register_buffer("runs", runs)
        self.register_buffer("outputs", outputs)
        self.register_buffer("grid", grid)
        self.register_buffer("logarithmic", torch.tensor(logarithmic, device=runs.device))
        nuggets = like(nugget, runs).reshape(-1)
        batch = torch.Size([len(nuggets)] if len(nuggets) > 1 else [])
        with torch.device(runs.device):
            self.covar_module = self._new_kernel(batch, None if warp is None else like(warp, runs))
            self.covar_module.lengthscale = like(lengthscale, runs).reshape(*batch, 1, -1)
            self.likelihood = RunLikelihood(noise_constraint=_positive(), batch_shape=batch)
            self.likelihood.to(runs.dtype).requires_grad_(False)
        predictor = self._condition(nuggets)
        variances = torch.stack([process.outputscale.mean() for process in predictor.processes])
        self.register_buffer("_fitted_variance", torch.where(variances > 0, variances, 1.0))
        self.nugget = torch.stack([process.nugget for process in predictor.processes])
        self._remember(predictor)
        self.register_load_state_dict_pre_hook(_upgrade_checkpoint)
        self.register_load_state_dict_pre_hook(EmulatorModel._match_kernel)
        self.register_load_state_dict_post_hook(EmulatorModel._forget)
        self.eval()

    def _new_kernel(self, batch: torch.Size, warp: Tensor | None) -> gpytorch.kernels.Kernel:
        runs = self.runs
        options = {"ard_num_dims": runs.shape[1], "batch_shape": batch, "lengthscale_constraint": _positive()}
        with torch.device(runs.device):
            if warp is None:
                kernel = MaternKernel(NU, product=True, **options)
            else:
                kernel = WarpedRQKernel(warp[..., :-1], warp[..., -1], self._in_logs(runs).mean(0), **options)
        return kernel.to(runs.dtype).requires_grad_(False)

    def _match_kernel(self, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
        """Take the kind of kernel that a ``state_dict`` was made with, since lengthscales suit one kind alone."""
        warp = state.get(prefix + "covar_module.warp")
        if prefix + "covar_module.raw_lengthscale" in state and (warp is None) != (self.warp is None):
            blank = None if warp is None else torch.nn.functional.pad(self.lengthscale.detach(), (0, 1))
            self.covar_module = self._new_kernel(self.covar_module.batch_shape, blank)

    def _condition(self, nuggets: Tensor) -> Predictor:
        points = 1 if self.grid is None else len(self.grid)
        outputs = RunOutputs(self.outputs.reshape(len(self.runs), points, -1))
        folds = find_folds(self.runs[:, self._own_controls :]) if self.grid is None else None
        lengthscales = self.lengthscale.reshape(len(nuggets), -1)
        warps = [None] * len(nuggets) if self.warp is None else self.warp.reshape(len(nuggets), -1)
        hyperparameters = list(map(Hyperparameters, lengthscales, nuggets, warps))
        return condition(self._in_logs(self.runs), outputs, self.grid, self.form, hyperparameters, folds)

    def _hyperparameters(self) -> Tensor:
        kernel = self.covar_module
        is_matern = isinstance(kernel, MaternKernel) and kernel.product and kernel.nu == NU
        if not (is_matern or isinstance(kernel, WarpedRQKernel)):
            raise TypeError(
                "A GPEmulator's kernel must stay a product of Matérn 5/2 or warped rational quadratic kernels. For "
                "another, fit a GPyTorch model of your own and give that to calibrate()."
            )
        warp = torch.nn.functional.pad(self.lengthscale, (0, 1)) if self.warp is None else self.warp
        return torch.cat([self.lengthscale.flatten(), warp.flatten(), self.likelihood.noise.flatten()])

    def _remember(self, predictor: Predictor) -> None:
        self._kept, self._stale = predictor, False
        self.register_buffer("_conditioned_on", self._hyperparameters().detach(), persistent=False)

    def _forget(self, *_: Any) -> None:
        self._stale = True

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        precision = self.runs.dtype
        super()._apply(fn, recurse)
        if self.runs.dtype != precision:  # weights that suit one precision are mostly rounding in a lower one
            self._forget()
        return self

    @property
    def _predictor(self) -> Predictor:
        """The predictor at the present hyperparameters."""
        if self.runs.is_meta:  # there are no values to compare
            return self._kept
        now = self._hyperparameters()
        if now.requires_grad:
            return self._condition(self.likelihood.noise.flatten() / self._fitted_variance)
        if self._stale or not torch.allclose(now, self._conditioned_on, rtol=_SAME_STATE, atol=0):
            with torch.inference_mode(False), torch.no_grad():  # what is kept must serve later gradients too
                self._remember(self._condition(self.likelihood.noise.flatten() / self._fitted_variance))
        return self._kept

    def _in_logs(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """Take logarithms of the ``values`` of these ``columns`` of the runs, where they are on a log scale."""
        return with_logs(values, self.logarithmic[columns]) if self.log else values

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.runs,)

    @property
    def train_targets(self) -> Tensor:
        return self.outputs

    @property
    def lengthscale(self) -> Tensor:
        """(p,) or (processes, p), in the units of the runs, or of their logarithms for the columns ``log``."""
        return self.covar_module.lengthscale[..., 0, :]

    @property
    def warp(self) -> Tensor | None:
        """(p + 1,) or (processes, p + 1): the warped kernel's rates and then its α. It is None for Matérn's."""
        kernel = self.covar_module
        return torch.cat([kernel.warp[..., 0, :], kernel.alpha], -1) if isinstance(kernel, WarpedRQKernel) else None

    @property
    def nugget(self) -> Tensor:
        """The runs' noise variance as a share of the process variance: a number, or one for each process."""
        return torch.stack([process.nugget for process in self._predictor.processes]).squeeze(0)

    @nugget.setter
    def nugget(self, value: float | Tensor) -> None:
        noise = like(value, self.runs) * self._fitted_variance
        with torch.no_grad():
            self.likelihood.raw_noise.copy_(noise.log().reshape(self.likelihood.raw_noise.shape))

    # The rest describes the first process, which for one number a run is the only one.

    @property
    def _first(self) -> Kriging:
        return self._predictor.processes[0]

    @property
    def centre(self) -> Tensor:
        return self._first.centre

    @property
    def factor(self) -> Tensor:
        return self._first.factor

    @property
    def ones(self) -> Tensor:
        return self._first.ones

    @property
    def weights(self) -> Tensor:
        return self._first.weights.squeeze(-1)

    @property
    def constant(self) -> Tensor:
        return self._first.constant.squeeze(-1)

    @property
    def outputscale(self) -> Tensor:
        return self._first.outputscale.squeeze(-1)

    def scaled(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """Centre the ``values`` of these ``columns`` of the runs, warp them and divide them by the lengthscales."""
        return self._first.scaled(self._in_logs(values, columns), columns)

    def correlation(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """The factor of the correlation with the runs that ``columns`` contribute: (..., c) -> (..., m)."""
        return self._first.correlation(self._in_logs(values, columns), columns)


def _positive() -> gpytorch.constraints.Positive:
    """Constrain by a log transform, since lengthscales and noise span many orders of magnitude."""
    return gpytorch.constraints.Positive(torch.exp, torch.log)


def _unbind_hooks(module: nn.Module) -> None:
    """Register GPyTorch's hooks again as plain functions.

    As bound methods they make a cycle of references, which would keep a dropped emulator's factors in memory.
    """
    for key, wrapped in list(module._load_state_dict_pre_hooks.items()):
        method = getattr(wrapped, "hook", None)
        if inspect.ismethod(method):
            del module._load_state_dict_pre_hooks[key]
            module.register_load_state_dict_pre_hook(method.__func__)


def _upgrade_checkpoint(emulator: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Convert a ``state_dict`` of the first release, which had no likelihood and held what is now derived."""
    if prefix + "outputscale" not in state or prefix + "nugget" not in state:
        return
    for name in ("centre", "factor", "ones", "weights", "constant"):
        state.pop(prefix + name, None)
    variance, nugget = state.pop(prefix + "outputscale"), state.pop(prefix + "nugget")
    state[prefix + "_fitted_variance"] = variance.reshape(1)
    state[prefix + "likelihood.noise_covar.raw_noise"] = (nugget * variance).log().reshape(1)
    for name, tensor in emulator.state_dict(prefix=prefix).items():
        if "raw_noise_constraint" in name:
            state.setdefault(name, tensor)
