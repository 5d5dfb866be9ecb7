"""Parameters that are vectors or tensors, and those that belong to the user's own module.

Inside, θ is always flat. A tensor ``c`` becomes its entries ``c[0]``, ``c[1]``, ..., and those names alone record its
shape, so a saved fit needs nothing more.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import nn

from torchppk_emulators.shared.arrays import HOST, as_matrix
from torchppk_emulators.shared.names import find_names, some_listed

from .bounds import named_entries
from .values import plain, split_scale

__all__ = [
    "entry_names",
    "expand_tensors",
    "input_count",
    "own_parameters",
    "positions_by_tensor",
    "uncompiled",
    "with_own_parameters",
]

_ENTRY = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")
_MOST_WEIGHTS = 256  # every step of a loss takes a Jacobian, which costs a pass of autograd for each
_TRIAL_ROWS = 64


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """Name each entry of a tensor, in row-major order. A scalar keeps its own name."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(*shape)]


def positions_by_tensor(names: Sequence[str]) -> dict[str, np.ndarray]:
    """Invert :func:`entry_names`: map each parameter to the positions of its entries in ``names``, in its own shape."""
    place = {name: i for i, name in enumerate(names)}
    indices = defaultdict(list)
    for match in filter(None, map(_ENTRY.fullmatch, names)):
        indices[match[1]].append(tuple(map(int, match[2].split(","))))
    tensors = {}
    for name, seen in indices.items():
        shape = [last + 1 for last in max(seen)]
        entries = entry_names(name, shape) if np.prod(shape) == len(seen) else []
        if entries and name not in place and set(entries) <= set(place):  # else the brackets are only part of a name
            tensors[name] = np.reshape([place.pop(entry) for entry in entries], shape)
    scalars = {name: np.array(i) for name, i in place.items()}
    return dict(sorted((scalars | tensors).items(), key=lambda item: item[1].flat[0]))


def expand_tensors(bounds: Any, theta0: Any) -> tuple[Any, Any]:
    """Replace each tensor that ``bounds`` or ``theta0`` gives by its entries. One range may serve all of them."""
    starts, shapes = named_entries(theta0), {}
    if starts is not None:
        theta0 = {}
        for name, value in starts.items():
            values = np.array(plain(value), dtype=object)
            shapes[str(name)] = values.shape
            theta0.update(zip(entry_names(name, values.shape), values.flat, strict=True))
    ranges = named_entries(bounds)
    if ranges is None:
        return bounds, theta0
    spelt = {place: name for name, place in find_names(list(map(str, ranges)), list(shapes), "bounds").items()}
    expanded: dict[Any, Any] = {}
    for place, (key, entry) in enumerate(ranges.items()):
        each = _entry_ranges(entry, shapes.get(spelt.get(place, ""), ()), f"bounds[{key!r}]")
        names = entry_names(spelt.get(place, key) if each.ndim else key, each.shape)
        expanded |= {name: ranges.get(name, own) for name, own in zip(names, each.flat, strict=True)}
    return expanded, theta0


def _entry_ranges(entry: Any, shape: tuple[int, ...], label: str) -> np.ndarray:
    """Return each entry's range, from one range, a list of ranges, or a tuple whose two ends are arrays."""
    ends = split_scale(entry)[0]
    if isinstance(entry, tuple) and len(ends) == 2 and any(np.ndim(plain(end)) for end in ends):
        low, high = np.broadcast_arrays(*(np.array(plain(end), dtype=object) for end in ends))
        own_shape, ranges = low.shape, [(*pair, *entry[2:]) for pair in zip(low.flat, high.flat, strict=True)]
    elif isinstance(rows := plain(entry), list) and rows and all(isinstance(row, list | tuple) for row in rows):
        own_shape, ranges = (len(rows),), rows
    else:
        own_shape, ranges = (), [entry]
    table = np.fromiter(ranges, dtype=object, count=len(ranges)).reshape(own_shape)
    try:
        return np.broadcast_to(table, shape or own_shape)
    except ValueError:
        raise ValueError(f"{label} has the shape {own_shape}, but that parameter has {shape}.") from None


# The user's own module


def uncompiled(function: Any) -> Any:
    """Return what ``torch.compile`` wrapped. Compiled code has no second derivatives, which the losses need."""
    if isinstance(function, nn.Module):
        return getattr(function, "_orig_mod", function)
    is_method = hasattr(function, "__self__")
    return function if is_method else getattr(function, "_torchdynamo_orig_callable", function)


def input_count(function: Any) -> int:
    """Count the inputs that a module's ``forward`` takes, up to the two that any other simulator does."""
    if not isinstance(function, nn.Module):
        return 2
    forward = uncompiled(function).forward  # a compiled module takes anything
    if isinstance(forward, torch.ScriptMethod):
        return min(len(forward.schema.arguments) - 1, 2)
    for count in (2, 1):
        with contextlib.suppress(TypeError):
            inspect.signature(forward).bind(*[None] * count)
            return count
    return 0


def own_parameters(function: Any) -> dict[str, nn.Parameter]:
    """Return the parameters that could be θ: those that require a gradient, of a module that takes x alone."""
    if input_count(function) == 2 or isinstance(function, gpytorch.models.GP) or hasattr(function, "posterior"):
        return {}
    module = uncompiled(function)
    return {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}


def with_own_parameters(function: Any, x: Any, bounds: Any, theta0: Any) -> tuple[Any, Any]:
    """If θ is the module's own parameters, return ``bounds`` and ``theta0`` for all of them, and else as they are.

    A module of one input may instead take x and θ side by side. It does if the arguments name none of its parameters,
    and its output depends on further columns.
    """
    parameters, given = own_parameters(function), bounds if theta0 is None else theta0
    keys = [str(key).split("[")[0] for argument in (bounds, theta0) for key in named_entries(argument) or ()]
    is_named = bool(keys) and set(keys) <= set(parameters)
    if not parameters or not (given is None or is_named or _takes_x_alone(function, x, given)):
        return bounds, theta0
    _check_parameters(function, parameters)
    bounds, starts = expand_tensors(_by_name(bounds, parameters, "bounds"), parameters)
    chosen = expand_tensors(None, _by_name(theta0, parameters, "theta0"))[1]
    for argument, entries in (("bounds", bounds), ("theta0", chosen)):
        if unknown := [key for key in entries if key not in starts]:
            raise ValueError(
                f"{argument} names {unknown[0]!r}, but θ is the module's parameters that require a gradient, which are "
                f"{some_listed(starts)}."
            )
    fixed = {name: plain(entry) for name, entry in bounds.items() if isinstance(plain(entry), int | float)}
    return {name: bounds.get(name) for name in starts}, starts | fixed | chosen


def _by_name(given: Any, parameters: Mapping[str, nn.Parameter], argument: str) -> dict[Any, Any]:
    """Read ``given`` by name, or by position with an entry for each number or for each parameter."""
    entries = named_entries(given)
    if given is None or entries is not None:
        return entries or {}
    values = plain(given) if isinstance(plain(given), list | tuple) else [given]
    numbers = list(expand_tensors(None, parameters)[1])
    for names in (numbers, list(parameters)):
        if len(values) == len(names):
            return dict(zip(names, values, strict=True))
    raise ValueError(
        f"The module takes x alone, so θ is its own parameters, {some_listed(numbers)}. But {argument} has "
        f"{len(values)} entries, not {len(numbers)}. Name them in a dict, or give the module a forward(x, theta)."
    )


def _takes_x_alone(module: nn.Module, x: Any, given: Any) -> bool:
    """Try a copy of ``module``. It takes x alone if it works on x, and makes no use of θ when that is put beside x."""
    q = len(given) if isinstance(plain(given), Mapping | list | tuple) else 1
    try:
        trial = copy.deepcopy(module).to(HOST).double().eval().requires_grad_(False)
        settings = torch.zeros(1, 0, device=HOST).double() if x is None else as_matrix(x, "x", HOST)[:_TRIAL_ROWS]
        alone = trial(*[settings] * input_count(module))
    except Exception:
        return False
    try:
        first, second = (trial(nn.functional.pad(settings, (0, q), value=value)) for value in (0.3, 0.7))
    except Exception:
        return True
    is_elementwise = bool(alone.numel()) and first.shape != alone.shape
    return is_elementwise or first.equal(second)


def _check_parameters(module: nn.Module, parameters: Mapping[str, nn.Parameter]) -> None:
    count = sum(parameter.numel() for parameter in parameters.values())
    if count > _MOST_WEIGHTS:
        raise ValueError(
            f"θ is the module's parameters that require a gradient, and it has {count:,} of them, in "
            f"{some_listed(parameters)}. Freeze all but the few to calibrate, as with "
            "model.net.requires_grad_(False). To train a network beside them, give the module a forward(x, theta), "
            "and a loss frozen=False."
        )
    if isinstance(module, torch.jit.ScriptModule):
        raise ValueError("The parameters of a traced or scripted module cannot be θ. Give it as it was written.")
    if any(parameter.is_complex() for parameter in parameters.values()):
        raise ValueError("θ must be real, but the module has a complex parameter. Hold its two parts instead.")
