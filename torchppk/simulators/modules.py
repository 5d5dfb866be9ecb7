"""The user's module as a simulator: with θ as its own parameters, or with weights that go on learning."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators import CalibrationWarning

from ..problem.tensor_parameters import entry_names, input_count, own_parameters, positions_by_tensor, uncompiled

__all__ = ["LearningModule", "WithOwnParameters", "check_mode", "has_own_parameters"]


def has_own_parameters(function: Any, names: Sequence[str]) -> bool:
    """Whether ``names`` are those of the entries of the module's own parameters."""
    parameters = own_parameters(function)
    if sum(parameter.numel() for parameter in parameters.values()) != len(names):
        return False
    return set(names) == {entry for name, value in parameters.items() for entry in entry_names(name, value.shape)}


class WithOwnParameters(nn.Module):
    """Calls ``module(x)`` with θ, whose entries have these ``names``, in the place of its parameters."""

    def __init__(self, module: nn.Module, names: Sequence[str]) -> None:
        super().__init__()
        self.module, self._inputs = uncompiled(module), input_count(module)
        self.prefix = "" if self.module is module else "_orig_mod."
        """What the keys of the given module's ``state_dict`` begin with."""
        self._places = positions_by_tensor(names)

    def forward(self, x: Any, theta: Tensor) -> Any:
        values = {name: theta[at.flat[0] : at.flat[-1] + 1].reshape(at.shape) for name, at in self._places.items()}
        return torch.func.functional_call(self.module, values, (x,)[: self._inputs])


class LearningModule:
    """Calls ``module`` with its present weights, in the precision of θ, so that gradients reach them."""

    def __init__(self, module: Any) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"frozen=False is for a torch.nn.Module, but the simulator is a {type(module).__name__}.")
        self.module, self._is_side_by_side = uncompiled(module), input_count(module) < 2

    def __call__(self, x: Any, theta: Tensor) -> Any:
        tensors = itertools.chain(self.module.named_parameters(), self.module.named_buffers())
        state = {name: tensor.to(theta.dtype) for name, tensor in tensors if tensor.is_floating_point()}
        inputs = torch.cat([x, theta.expand(len(x), -1)], 1) if self._is_side_by_side else (x, theta)
        return torch.func.functional_call(self.module, state, inputs)


_MODAL = (nn.modules.batchnorm._BatchNorm, nn.modules.dropout._DropoutNd)


def check_mode(function: Any) -> None:
    """Speak up about layers in training mode, which would mix the rows of x or make the simulator random."""
    is_learning = isinstance(function, LearningModule)
    module = function.module if is_learning else function
    layers = module.modules() if isinstance(module, nn.Module) else ()
    layer = next((layer for layer in layers if isinstance(layer, _MODAL) and layer.training), None)
    if layer is None:
        return
    cause = f"The simulator's {type(layer).__name__} is in training mode, where it mixes rows or is random"
    if is_learning:
        raise ValueError(f"{cause}. Call .eval() on the module; its weights still learn.")
    advice = "A copy in evaluation mode was used. Call .eval() on the module, so that it gives what was calibrated."
    warnings.warn(f"{cause}. {advice}", CalibrationWarning, stacklevel=2)
