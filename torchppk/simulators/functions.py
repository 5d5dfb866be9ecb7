"""The user's own function as a simulator: how it is called, and how what it returns is read."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Self

import gpytorch
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import holds_complex
from torchppk_emulators.shared.names import arrange, find_names, labels

from ..problem.by_name import ArgumentNames, UnknownName
from ..problem.copies import private_copy
from ..problem.measurements import Parts
from ..problem.placement import Placement, convert
from ..problem.tensor_parameters import input_count
from .derivatives import by_autograd
from .interface import BatchFunction, GraphCut, Names, SimulatorAdapter, Trials

__all__ = ["Convention", "FunctionAdapter", "WrongOutput"]


class Convention(NamedTuple):
    """One way to call the user's function."""

    dtype: torch.dtype | None = None
    """None for the precision of the data."""
    numpy: bool = False
    gradients: bool = False
    namings: tuple[ArgumentNames, ArgumentNames] | None = None
    """The names in x and θ, if the function asks for their entries by name."""
    joined: bool = False
    """Whether it takes x and θ side by side in one matrix."""
    device: torch.device | None = None
    """Where it runs, or None for the device of its arguments."""

    def placed(self, placement: Placement) -> Convention:
        """Return the same convention on the data's device, in the finest precision that is to be had there."""
        if not placement.is_split or self.numpy:
            return self
        dtype = self.dtype if placement.dtype == torch.float64 else placement.dtype
        return self._replace(device=placement.device, dtype=dtype)

    def call(self, function: Any, x: Tensor, theta: Tensor) -> Any:
        """Call it on copies, since it may write to its arguments. With no controls its x is None."""
        has_controls = x.shape[1] > 0
        dtype = self.dtype or x.dtype
        arguments: list[Any] = [x.to(dtype, copy=True), theta.to(dtype, copy=True)]
        if self.device is not None:
            arguments = [argument.to(self.device) for argument in arguments]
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
"""They are tried in this order, from the most useful to the least."""


_ARGUMENT = "The simulator's output"
_NOT_REAL = (
    "it returned complex numbers for a response that is real in y. Return their real part or their modulus, "
    "or give y complex or as its two parts side by side"
)
_NOT_COMPLEX = "it returned real numbers for a response that is complex in y. Return complex ones, or give y real"


class WrongOutput(ValueError):
    """The function ran, but what it returned is of no use."""


class OutputReader:
    """Reads what a function returns. Named outputs are matched to the ``measured`` responses, if those are ``named``.

    Attributes:
        offered: The names of the function's outputs, once it has given some.
        kept: Those that are read, in order: the ones that y has, or all if it has none of them.
        parts: Which of the outputs are complex. The first usable call settles it.
        saw_distribution: Whether it gave a distribution, of which only the mean is read.
    """

    def __init__(self, measured: Parts, named: bool) -> None:
        self._measured, self._named = measured, named
        self._matched: list[bool] = []
        """For each output that y names, whether y has it complex."""
        self.parts: Parts | None = None
        self.offered: list[str] | None = None
        self.kept: list[str] | None = None
        self.saw_distribution = False

    def __call__(self, output: Any, x: Tensor) -> Tensor:
        """Read one output as (n, k), with the dtype and device of ``x`` (n, d)."""
        if isinstance(getattr(type(output), "mean", None), property):  # a distribution or a posterior
            output, self.saw_distribution = output.mean, True
        values = _as_numbers(self._by_name(_unwrap(output), has_controls=x.shape[1] > 0)).to(x.device)
        if not x.shape[1] and values.ndim < 2:
            values = values.reshape(1, -1)
        if values.ndim not in (1, 2) or len(values) != len(x):
            wanted = f"({len(x)},), one value a row" if x.shape[1] else "(k,), one value a response"
            raise WrongOutput(f"it must return shape {wanted}, not {tuple(values.shape)}")
        values = values.reshape(len(x), -1)
        self.parts = self.parts or self._find_parts(values)
        if values.is_complex() and not any(self.parts.is_complex):
            raise WrongOutput(_NOT_REAL)
        return self.parts.split(values).to(x)

    def _find_parts(self, values: Tensor) -> Parts:
        """An output is complex if its response is. Where that is not yet known, the type of ``values`` decides."""
        count, is_complex = values.shape[1], self._matched
        if not is_complex:
            gives_all = count == len(self._measured.responses)
            is_complex = list(self._measured.is_complex) if gives_all else [values.is_complex()] * count
        if any(is_complex) and not values.is_complex():
            raise WrongOutput(_NOT_COMPLEX)
        real = [j for j in range(count) if not is_complex[j]]
        if values.is_complex() and (len(real) == count or values.imag[:, real].nan_to_num(0.0).any()):
            raise WrongOutput(_NOT_REAL)
        return Parts(self.kept or [""] * count, is_complex)

    def _match(self, offered: list[str]) -> None:
        """Settle which of the ``offered`` outputs are kept."""
        measured = self._measured
        wanted: dict[str, bool] = {}  # the names in y, of columns and of responses, and whether each is complex
        for column, owner in zip(measured.columns, measured.owners, strict=True) if self._named else ():
            wanted |= {column: False, measured.responses[owner]: measured.is_complex[owner]}
        found = find_names(offered, list(wanted), _ARGUMENT)
        self.offered, self.kept = offered, [offered[place] for place in found.values()] or offered
        self._matched = [wanted[name] for name in found]

    def _by_name(self, output: Any, has_controls: bool) -> Any:
        if isinstance(output, Tensor):
            return output
        if has_controls and isinstance(output, pd.Series):
            output = output.to_frame()
        offered = labels(output)
        if offered is None:
            return output
        if self.kept is None:
            self._match(offered)
        assert self.kept is not None
        if isinstance(output, Mapping) and any(isinstance(output[name], Tensor) for name in self.kept):
            return _stack_tensors([output[name] for name in self.kept])
        if isinstance(output, Mapping) and all(isinstance(column, np.ndarray | float) for column in output.values()):
            columns = [_as_array(output[name]) for name in self.kept]  # many times faster than a data frame
            return np.stack(np.broadcast_arrays(*columns), -1)
        if offered == self.kept and isinstance(output, pd.DataFrame | pd.Series):
            return output
        return arrange(output, self.kept, _ARGUMENT)


def _unwrap(output: Any) -> Any:
    if output is None:
        raise WrongOutput("it returned None")
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        return output._asdict()
    if isinstance(output, tuple) and all(isinstance(item, Tensor) for item in output):
        return torch.stack(output, -1)
    return output


def _stack_tensors(columns: list[Any]) -> Tensor:
    """Stack ``columns`` with their graphs, as complex numbers if any is. Some may be arrays or numbers."""
    device = next(column.device for column in columns if isinstance(column, Tensor))
    tensors = [_as_numbers(column).to(device) for column in columns]
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def _as_array(output: Any) -> np.ndarray:
    """Convert to double precision. A masked value is a failure, as NaN is."""
    array = np.asarray(output)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array).astype(np.complex128 if holds_complex(array) else np.float64)
    array = np.array(array, dtype=np.result_type(array, np.float64))
    if np.ma.is_masked(output):
        array[np.ma.getmaskarray(output)] = np.nan
    return array


def _as_numbers(output: Any) -> Tensor:
    return output if isinstance(output, Tensor) else torch.from_numpy(_as_array(output))


_PATIENCE = 3  # values of θ at which a function may fail before its settings are suspected instead
_JITTER = 1e-4  # of the outputs' spread: what two calls may differ by if threads add in another order
_SINGLE_PRECISION = 1e-6  # of an output's size: a few roundings in float32
_BATCH_ERROR = 1e-5  # of an output's size: batched kernels add in another order
_LONG_GRAPH = 1000  # operations: a call then takes milliseconds however small its batch, and autograd far longer
_NAME_ERRORS = (IndexError, TypeError)  # what an array or a tensor raises when it is asked for a name
_ARRAY_ERRORS = (TypeError, RuntimeError, AttributeError)  # what NumPy code raises when it is given tensors


class FunctionAdapter(SimulatorAdapter):
    """Finds out by trial how ``function`` wants to be called."""

    _convention: Convention

    def __init__(self, function: Any, trials: Trials, names: Names) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"simulator must be callable as simulator(x, theta), but it is a {type(function).__name__}. "
                "A Program goes inside an Expensive, and an Expensive goes to calibrate()."
            )
        self._namings = ArgumentNames("x", names.controls, names.codings), ArgumentNames("theta", names.parameters)
        self._placement = trials.placement or Placement.beside(trials.thetas)
        self.is_single = self._placement.dtype == torch.float32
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

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """A simulator on another device than the algebra stays as it is, until the algebra is moved to a device."""
        if self._placement.is_split:
            moved = fn(torch.empty(0, device=self._placement.algebra))
            if moved.device == self._placement.algebra:
                return self
            self._placement, self._convention = Placement.beside(moved), self._convention._replace(device=None)
        return super()._apply(fn, recurse)

    def _adopt(self, function: Any, trials: Trials) -> tuple[Tensor, Tensor]:
        """Hold a copy of a module if that works, and else the user's own. Return an x and a θ at which it works."""
        if isinstance(function, nn.Module) and not _has_complex_weights(function):
            # A module may refuse to be copied, or hold float32 tensors that .to() does not reach.
            with contextlib.suppress(Exception):
                self._hold(private_copy(function, self._placement.deliver(trials.thetas[:0])), owned=True)
                return self._find_convention(trials)
        self._hold(function, owned=False)
        return self._find_convention(trials)

    def _find_convention(self, trials: Trials) -> tuple[Tensor, Tensor]:
        errors: list[Exception] = []
        first_errors: list[Exception] = []
        try:
            for x, theta in _attempts(trials):
                self._try_conventions(x, theta, trials.gaps, errors, named=False)
                if any(isinstance(error, _NAME_ERRORS) for error in errors):
                    self._try_conventions(x, theta, trials.gaps, errors, named=True)
                if not errors:
                    return x, theta
                if x is trials.tables[0]:
                    first_errors += errors
            _refuse(trials, _most_telling(first_errors))
        finally:  # a traceback refers to this frame and its callers', so an error left here would keep the fit alive
            errors.clear()
            first_errors.clear()

    def _try_conventions(self, x: Tensor, theta: Tensor, gaps: bool, errors: list[Exception], named: bool) -> None:
        """Set the first convention that works. Leave in ``errors`` what went wrong, or nothing if one does."""
        errors.clear()
        joined = input_count(self.function) < 2
        for plain in dict.fromkeys(convention.placed(self._placement) for convention in CONVENTIONS):
            convention = plain._replace(namings=self._namings if named else None, joined=joined)
            try:
                with torch.enable_grad():
                    output = self._call(x, theta.clone().requires_grad_(convention.gradients), convention)
            except Exception as error:
                errors.append(error)
                continue
            errors.clear()
            finite = output.isfinite()
            if finite.all() or (gaps and finite.any(0).all()):
                self._convention, self.outputs = convention, output.shape[1]
                self.is_solver = self.is_solver or _has_long_graph(output)
            else:
                where = x[~finite.all(1)][0].tolist()
                errors.append(WrongOutput(f"it returned NaN or an infinite value, for one at x = {where}"))
            return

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

    def at_each(self, x: Tensor, thetas: Tensor) -> Tensor | None:
        if self.batched:
            with contextlib.suppress(Exception):  # it may branch on x, or take it out of torch
                return torch.vmap(self._mapped)(x, thetas)
        return None

    def _call(self, x: Tensor, theta: Tensor, convention: Convention) -> Tensor:
        output = self._read(convention.call(self.function, x, theta), x)
        if theta.requires_grad and not output.requires_grad:
            raise GraphCut
        return output

    def _guarded(self, x: Tensor, theta: Tensor) -> Tensor:
        """Make one call, and return NaN if the simulator fails at this θ."""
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
        """Try other conventions, in case this θ takes a branch that is written in NumPy or that uses names."""
        others = []
        if isinstance(error, _NAME_ERRORS) and self._convention.namings is None:
            others.append(self._convention._replace(namings=self._namings))
        if isinstance(error, _ARRAY_ERRORS) and self._convention.gradients:
            placed = [other.placed(self._placement) for other in WITHOUT_GRADIENTS]
            others += [other._replace(namings=self._convention.namings) for other in placed]
        for convention in others:
            try:
                output = self._call(x, theta if convention.gradients else theta.detach(), convention)
            except Exception:
                continue
            if theta.requires_grad and not output.requires_grad:
                raise GraphCut from error
            return output
        return None

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        if self._convention.device is None or not self.differentiable:
            return self._at(x, heartbeat)
        return _OnAnotherDevice(
            self._at(x, heartbeat), self._at(self._placement.deliver(x), heartbeat), self._placement
        )

    def _at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        def call(thetas: Tensor) -> Tensor:
            if self.batched and len(thetas) > 1:
                with contextlib.suppress(Exception):  # one bad row spoils a batch, so go on row by row
                    return self._mapped(x, thetas)
            outputs = []
            for theta in thetas:
                outputs.append(self._guarded(x, theta))
                heartbeat()
            return torch.stack(outputs)

        return call


@dataclass(frozen=True)
class _OnAnotherDevice:
    """A function whose Jacobian is taken where it runs, so that the host waits for it once and not for every pass."""

    from_host: BatchFunction
    there: BatchFunction
    placement: Placement

    def __call__(self, theta: Tensor) -> Tensor:
        return self.from_host(theta)

    def linearise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobian = by_autograd(self.there, self.placement.deliver(theta))
        both = convert(torch.cat([values[..., None], jacobian], -1), theta)
        return both[..., 0], both[..., 1:]


def _has_long_graph(output: Tensor) -> bool:
    """Whether ``output`` took so many operations that it comes from time stepping or the like."""
    seen: set[object] = set()
    waiting = [output.grad_fn]
    while waiting and len(seen) <= _LONG_GRAPH:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return len(seen) > _LONG_GRAPH


def _has_complex_weights(module: nn.Module) -> bool:
    """A copy in the precision of the data would lose their imaginary parts."""
    return any(tensor.is_complex() for tensor in itertools.chain(module.parameters(), module.buffers()))


def _attempts(trials: Trials) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a few θ on each table of settings, and then the other θ on the first."""
    yield from itertools.product(trials.tables, trials.thetas[:_PATIENCE])
    yield from itertools.product(trials.tables[:1], trials.thetas[_PATIENCE:])


def _refuse(trials: Trials, cause: Exception) -> NoReturn:
    reason = cause if isinstance(cause, WrongOutput | UnknownName) else f"{type(cause).__name__}: {cause}"
    raise ValueError(
        f"The simulator failed at all {len(trials.thetas)} trial values of theta, given x of shape "
        f"{tuple(trials.tables[0].shape)} and theta of shape {tuple(trials.thetas.shape[1:])}: {reason}"
    ) from cause


def _most_telling(errors: list[Exception]) -> Exception:
    """Choose an error that says more than that the function was written for another convention."""
    for error in errors:
        if isinstance(error, WrongOutput | UnknownName):
            return error
    for error in errors:
        if not isinstance(error, GraphCut) and "numpy()" not in str(error):
            return error
    return errors[0]
