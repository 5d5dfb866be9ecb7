"""The user's function: how it wants to be called, whether vmap can batch it, and what happens when it fails."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..modules import private_copy
from .caller import Batched, Caller, GraphCut, Names, Trials
from .conventions import CONVENTIONS, WITHOUT_GRADIENTS, Convention, is_regression_model
from .named import Naming, UnknownName
from .outputs import OutputReader, WrongOutput

__all__ = ["FunctionCaller"]

_PATIENCE = 3  # values of θ at which a function may fail before its settings are suspected instead
_JITTER = 1e-4  # of the outputs' spread: what two calls may differ by if threads add in another order
_SINGLE_PRECISION = 1e-6  # of an output's size: a few roundings in float32
_BATCH_ERROR = 1e-5  # of an output's size: batched kernels add in another order
_NAME_ERRORS = (IndexError, TypeError)  # what an array or a tensor raises when it is asked for a name
_ARRAY_ERRORS = (TypeError, RuntimeError, AttributeError)  # what NumPy code raises when it is given tensors


class FunctionCaller(Caller):
    """Finds out by trial how ``function`` wants to be called."""

    def __init__(self, function: Any, trials: Trials, names: Names) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"simulator must be callable as simulator(x, theta), but it is a {type(function).__name__}. "
                "A Program goes inside an Expensive, and an Expensive goes to calibrate()."
            )
        self._namings = Naming("x", names.controls, names.codings), Naming("theta", names.parameters)
        self._read = OutputReader(names.parts, named=bool(names.responses))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x, theta = self._adopt(function, trials)
            self.differentiable = self._convention.gradients
            assert self._read.parts is not None
            self.offered, self.pairs = self._read.offered, self._read.parts.pairs
            self.responses = self._read.parts.columns if self._read.kept else None
            self.gives_distribution = self._read.saw_distribution
            self.works_at = theta.tolist()
            with torch.no_grad():
                expected = self._call(x, theta, self._convention)
                self._check_repeatable(x, theta, expected)
                self.batched = self._can_batch(x, theta, expected)

    def _adopt(self, function: Any, trials: Trials) -> tuple[Tensor, Tensor]:
        """Hold a copy of a module if that works, and else the user's own. Return an x and a θ at which it works."""
        if isinstance(function, nn.Module) and not _has_complex_weights(function):
            # A module may refuse to be copied, or hold float32 tensors that .to() does not reach.
            with contextlib.suppress(Exception):
                self._hold(private_copy(function, trials.thetas), owned=True)
                return self._find_convention(trials)
        self._hold(function, owned=False)
        return self._find_convention(trials)

    def _find_convention(self, trials: Trials) -> tuple[Tensor, Tensor]:
        first_errors: list[Exception] = []
        for x, theta in _attempts(trials):
            errors = self._try_conventions(x, theta, trials.gaps, named=False)
            if any(isinstance(error, _NAME_ERRORS) for error in errors):
                errors = self._try_conventions(x, theta, trials.gaps, named=True)
            if not errors:
                return x, theta
            if x is trials.tables[0]:
                first_errors += errors
        cause = _most_telling(first_errors)
        reason = cause if isinstance(cause, WrongOutput | UnknownName) else f"{type(cause).__name__}: {cause}"
        raise ValueError(
            f"The simulator failed at all {len(trials.thetas)} trial values of theta, given x of shape "
            f"{tuple(trials.tables[0].shape)} and theta of shape {tuple(trials.thetas.shape[1:])}: {reason}"
        ) from cause

    def _try_conventions(self, x: Tensor, theta: Tensor, gaps: bool, named: bool) -> list[Exception]:
        """Set the first convention that works, or else return what went wrong."""
        errors: list[Exception] = []
        joined = is_regression_model(self.function)
        for plain in CONVENTIONS:
            convention = plain._replace(namings=self._namings if named else None, joined=joined)
            try:
                with torch.enable_grad():
                    output = self._call(x, theta.clone().requires_grad_(convention.gradients), convention)
            except Exception as error:
                errors.append(error)
                continue
            finite = output.isfinite()
            if finite.all() or (gaps and finite.any(0).all()):
                self._convention, self.outputs = convention, output.shape[1]
                return []
            where = x[~finite.all(1)][0].tolist()
            return [WrongOutput(f"it returned NaN or an infinite value, for one at x = {where}")]
        return errors

    def _check_repeatable(self, x: Tensor, theta: Tensor, expected: Tensor) -> None:
        again = self._call(x, theta, self._convention)
        spread = expected.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0)
        allowed = _JITTER * spread + _SINGLE_PRECISION * expected.abs()
        if ((again - expected).abs() > allowed).any():
            raise ValueError(
                "The simulator gave different outputs for the same input. Fix its seed, or treat it as noisy: "
                "fit a GPEmulator to its runs, or wrap it in torchppk.Expensive."
            )

    def _can_batch(self, x: Tensor, theta: Tensor, expected: Tensor) -> bool:
        if not self.differentiable or isinstance(self.function, gpytorch.models.GP):
            return False
        try:
            mapped = self._mapped(x, theta.repeat(2, 1))[1]
        except Exception:
            return False
        return torch.allclose(mapped, expected, rtol=_BATCH_ERROR, atol=0, equal_nan=True)

    def _mapped(self, x: Tensor, thetas: Tensor) -> Tensor:
        def at_one(theta: Tensor) -> Tensor:
            return self._read(self._convention.call(self.function, x, theta), x)

        return torch.vmap(at_one)(thetas)

    def _call(self, x: Tensor, theta: Tensor, convention: Convention) -> Tensor:
        output = self._read(convention.call(self.function, x, theta), x)
        if theta.requires_grad and not output.requires_grad:
            raise GraphCut
        return output

    def _guarded(self, x: Tensor, theta: Tensor) -> Tensor:
        """One call; NaN if the simulator fails at this θ."""
        try:
            return self._call(x, theta, self._convention)
        except (GraphCut, MemoryError):
            raise
        except Exception as error:
            output = self._on_another_branch(x, theta, error)
            if output is not None:
                return output
            self.failure = self.failure or f"{type(error).__name__}: {error}"
            failed = x.new_full((len(x), self.outputs), torch.nan)
            return failed + 0 * theta.sum()  # still in the graph, so that a batch can be differentiated

    def _on_another_branch(self, x: Tensor, theta: Tensor, error: Exception) -> Tensor | None:
        """The output, if this θ takes a branch that is written in NumPy or that uses names."""
        others = []
        if isinstance(error, _NAME_ERRORS) and self._convention.namings is None:
            others.append(self._convention._replace(namings=self._namings))
        if isinstance(error, _ARRAY_ERRORS) and self._convention.gradients:
            others += [other._replace(namings=self._convention.namings) for other in WITHOUT_GRADIENTS]
        for convention in others:
            try:
                output = self._call(x, theta if convention.gradients else theta.detach(), convention)
            except Exception:
                continue
            if theta.requires_grad and not output.requires_grad:
                raise GraphCut from error
            return output
        return None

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


def _has_complex_weights(module: nn.Module) -> bool:
    """A copy in the precision of the data would lose their imaginary parts."""
    return any(tensor.is_complex() for tensor in itertools.chain(module.parameters(), module.buffers()))


def _attempts(trials: Trials) -> Iterator[tuple[Tensor, Tensor]]:
    """A few θ on each table of settings, and then the other θ on the first."""
    yield from itertools.product(trials.tables, trials.thetas[:_PATIENCE])
    yield from itertools.product(trials.tables[:1], trials.thetas[_PATIENCE:])


def _most_telling(errors: list[Exception]) -> Exception:
    """Not one that only says that the function was written for another convention."""
    for error in errors:
        if isinstance(error, WrongOutput | UnknownName):
            return error
    for error in errors:
        if not isinstance(error, GraphCut) and "numpy()" not in str(error):
            return error
    return errors[0]
