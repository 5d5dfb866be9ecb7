"""How to call the user's function: with tensors or arrays, in which precision, and whether vmap can batch it."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from ..modules import private_copy
from .caller import Batched, Caller, GraphCut

__all__ = ["FunctionCaller"]


class _Convention(NamedTuple):
    dtype: torch.dtype | None
    """None for the precision of the data."""
    numpy: bool
    gradients: bool


_CONVENTIONS = (
    _Convention(None, False, True),
    _Convention(torch.float32, False, True),
    _Convention(None, True, False),
    _Convention(None, False, False),
    _Convention(torch.float32, False, False),
)


class _WrongOutput(ValueError):
    pass


class FunctionCaller(Caller):
    """Finds out by trial, at ``x`` and the rows of ``thetas``, how ``function`` wants to be called."""

    def __init__(self, function: Any, x: Tensor, thetas: Tensor) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"simulator must be callable as simulator(x, theta), but it is a {type(function).__name__}. "
                "A Program goes inside an Expensive, and an Expensive goes to calibrate()."
            )
        self._hold(function, False)
        self._joined = isinstance(function, nn.Module) and _takes_one_input(function)
        if isinstance(function, nn.Module):
            with contextlib.suppress(Exception):  # a module that cannot be copied is used as it is
                self._hold(private_copy(function, x), True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                theta = self._find_convention(x, thetas)
            except ValueError:
                if not self._owned:
                    raise
                self._hold(function, False)  # it may hold float32 tensors that .to() does not reach
                theta = self._find_convention(x, thetas)
            self.differentiable = self._convention.gradients
            with torch.no_grad():
                expected = self._call(x, theta, self._convention)
                self._check_repeatable(x, theta, expected)
                self.batched = self._can_batch(x, theta, expected)

    def _find_convention(self, x: Tensor, thetas: Tensor) -> Tensor:
        """Set the first convention that works, and return a θ at which it does."""
        problems: list[Exception] = []
        for theta in thetas:
            for convention in _CONVENTIONS:
                try:
                    with torch.enable_grad():
                        output = self._call(x, theta.clone().requires_grad_(convention.gradients), convention)
                except Exception as error:
                    problems.append(error)
                    continue
                if output.isfinite().all():
                    self._convention, self.outputs = convention, output.shape[1]
                    return theta
                where = x[(~output.isfinite()).any(1)][0].tolist()
                problems.append(_WrongOutput(f"it returned NaN or an infinite value, for one at x = {where}"))
                break
        telling = [e for e in problems if not isinstance(e, GraphCut) and "numpy()" not in str(e)]
        cause = next((e for e in telling if isinstance(e, _WrongOutput)), (telling or problems)[0])
        reason = cause if isinstance(cause, _WrongOutput) else f"{type(cause).__name__}: {cause}"
        raise ValueError(
            f"The simulator failed at all {len(thetas)} trial values of theta, given x of shape "
            f"{tuple(x.shape)} and theta of shape {tuple(thetas.shape[1:])}: {reason}"
        ) from cause

    def _check_repeatable(self, x: Tensor, theta: Tensor, expected: Tensor) -> None:
        again = self._call(x, theta, self._convention)
        if ((again - expected).abs() > 1e-4 * expected.std(0, correction=0) + 1e-6 * expected.abs()).any():
            raise ValueError(
                "The simulator gave different outputs for the same input. Fix its seed, or treat it as noisy: "
                "fit a GPEmulator to its runs, or wrap it in torchppk.Expensive."
            )

    def _can_batch(self, x: Tensor, theta: Tensor, expected: Tensor) -> bool:
        if not self.differentiable or isinstance(self.function, gpytorch.models.GP):
            return False
        try:
            return torch.allclose(self._mapped(x, theta.repeat(2, 1))[1], expected, rtol=1e-5, atol=0)
        except Exception:
            return False

    def _mapped(self, x: Tensor, thetas: Tensor) -> Tensor:
        return torch.vmap(lambda theta: self._call(x, theta, self._convention, checked=False))(thetas)

    def _call(self, x: Tensor, theta: Tensor, convention: _Convention, checked: bool = True) -> Tensor:
        """One call, on copies, since a simulator may write to its arguments."""
        arguments: list[Any] = [item.to(convention.dtype or x.dtype, copy=True) for item in (x, theta)]
        if convention.numpy:
            arguments = [item.detach().cpu().numpy() for item in arguments]
        if self._joined and not convention.numpy:
            inputs = torch.cat([arguments[0], arguments[1].expand(len(x), -1)], 1)
            output = getattr(self.function, "posterior", self.function)(inputs)
        else:
            with np.errstate(all="ignore"):
                output = self.function(arguments[0] if x.shape[1] else None, arguments[1])
        if isinstance(getattr(type(output), "mean", None), property):  # a distribution or a posterior
            output = output.mean
        if isinstance(output, tuple) and all(isinstance(item, Tensor) for item in output):
            output = torch.stack(output, -1)
        if checked and theta.requires_grad and not getattr(output, "requires_grad", False):
            raise GraphCut
        if output is None:
            raise _WrongOutput("it returned None")
        if not isinstance(output, Tensor):
            output = torch.from_numpy(np.array(output, dtype=np.result_type(np.asarray(output), np.float64)))
        if output.is_complex():
            raise _WrongOutput("it returned complex numbers")
        if not x.shape[1] and output.ndim < 2:
            output = output.reshape(1, -1)
        if output.ndim not in (1, 2) or len(output) != len(x):
            raise _WrongOutput(f"it must return shape ({len(x)},), one value a row, not {tuple(output.shape)}")
        return output.to(x).reshape(len(x), -1)

    def _guarded(self, x: Tensor, theta: Tensor) -> Tensor:
        """One call; NaN if the simulator fails at this θ."""
        try:
            return self._call(x, theta, self._convention)
        except (GraphCut, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, TypeError | RuntimeError | AttributeError) and self._convention.gradients:
                # This θ may take a branch that is written in NumPy.
                for convention in _CONVENTIONS[2:4]:
                    try:
                        output = self._call(x, theta.detach(), convention)
                    except Exception:
                        continue
                    if theta.requires_grad:
                        raise GraphCut from error
                    return output
            self.failure = self.failure or f"{type(error).__name__}: {error}"
            return x.new_full((len(x), self.outputs), torch.nan) + 0 * theta.sum()

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> Batched:
        def call(thetas: Tensor) -> Tensor:
            if self.batched:
                with contextlib.suppress(Exception):  # one bad row spoils a batch, so go on row by row
                    return self._mapped(x, thetas)
            outputs = []
            for theta in thetas:
                outputs.append(self._guarded(x, theta))
                heartbeat()
            return torch.stack(outputs)

        return call


def _takes_one_input(module: nn.Module) -> bool:
    """Whether the module is a regression model, which takes x and θ side by side in one matrix."""
    try:
        inspect.signature(module.forward).bind(None, None)
    except TypeError:
        return True
    except ValueError:  # a scripted module has no signature
        return False
    return False
