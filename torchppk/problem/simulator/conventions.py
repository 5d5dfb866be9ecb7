"""The ways in which a function may want its arguments, and one call in each."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .named import Naming

__all__ = ["CONVENTIONS", "WITHOUT_GRADIENTS", "Convention", "is_regression_model"]


class Convention(NamedTuple):
    dtype: torch.dtype | None = None
    """None for the precision of the data."""
    numpy: bool = False
    gradients: bool = False
    namings: tuple[Naming, Naming] | None = None
    """Of x and θ, if the function asks for their entries by name."""
    joined: bool = False
    """Whether it takes x and θ side by side in one matrix."""

    def call(self, function: Any, x: Tensor, theta: Tensor) -> Any:
        """The function gets copies, since it may write to its arguments. With no controls its x is None."""
        has_controls = x.shape[1] > 0
        dtype = self.dtype or x.dtype
        arguments: list[Any] = [x.to(dtype, copy=True), theta.to(dtype, copy=True)]
        if self.joined:
            inputs = torch.cat([arguments[0], arguments[1].expand(len(x), -1)], 1)
            return getattr(function, "posterior", function)(inputs)
        if self.numpy:
            arguments = [argument.detach().cpu().numpy() for argument in arguments]
        if self.namings is not None:
            arguments = [naming(argument) for naming, argument in zip(self.namings, arguments, strict=True)]
        with np.errstate(all="ignore"):
            return function(arguments[0] if has_controls else None, arguments[1])


WITHOUT_GRADIENTS = (Convention(numpy=True), Convention())

CONVENTIONS = (
    Convention(gradients=True),
    Convention(torch.float32, gradients=True),
    *WITHOUT_GRADIENTS,
    Convention(torch.float32),
)
"""From the most useful to the least."""


def is_regression_model(function: Any) -> bool:
    """Whether ``function`` is a module that takes one input, as GPyTorch's and BoTorch's models do."""
    if not isinstance(function, nn.Module):
        return False
    try:
        inspect.signature(function.forward).bind(None, None)
    except TypeError:
        return True
    except ValueError:  # a scripted module has no signature
        return False
    return False
