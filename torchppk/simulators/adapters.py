"""From what the user gave as the simulator to adapters that give the responses in the order of y."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.names import find_names, hint, match_names

from ..problem.specification import as_list
from ..problem.tensor_parameters import uncompiled
from .batched import Batched, BatchedAdapter
from .emulated import EmulatorAdapter, UsersGPAdapter
from .functions import FunctionAdapter
from .interface import Names, SimulatorAdapter, Trials
from .modules import WithOwnParameters, check_mode, has_own_parameters

__all__ = ["complex_pairs", "make_adapters"]


def make_adapters(simulator: Any, trials: Trials, names: Names, responses: int) -> list[SimulatorAdapter]:
    """Outputs that have names are matched to y's by them, and others by position."""
    functions = _by_key(simulator, names) if isinstance(simulator, Mapping) else as_list(simulator)
    adapters = [_make_adapter(function, trials, names) for function in functions]
    adapters = _by_name(adapters, names.responses)
    _check_parts(adapters, responses, names)
    _check_count(sum(adapter.outputs for adapter in adapters), responses, names)
    return adapters


def complex_pairs(adapters: Sequence[SimulatorAdapter]) -> list[int]:
    """The columns of y for which the ``adapters`` give the real part of a complex number."""
    pairs, first = [], 0
    for adapter in adapters:
        pairs += [first + place for place in adapter.pairs]
        first += adapter.outputs
    return pairs


def _make_adapter(function: Any, trials: Trials, names: Names) -> SimulatorAdapter:
    if isinstance(function, GPEmulator):
        return EmulatorAdapter(function, trials.tables[0], names.controls, names.parameters)
    if isinstance(function, Batched):
        return BatchedAdapter(function, trials, names)
    check_mode(function)
    if has_own_parameters(function, names.parameters):
        return FunctionAdapter(WithOwnParameters(function, names.parameters), trials, names)
    function = uncompiled(function)
    return UsersGPAdapter.attempt(function, trials.tables[0], trials.space) or FunctionAdapter(function, trials, names)


def _by_key(simulators: Mapping[str, Any], names: Names) -> list[Any]:
    keys = [str(key) for key in simulators]
    places = match_names(keys, names.parts.names_meant(keys) if names.responses else [], "simulator")
    if places is None:
        raise ValueError("The keys of a dict of simulators must be the names of y's columns.")
    return [as_list(simulators)[place] for place in places]


def _by_name(adapters: list[SimulatorAdapter], responses: Sequence[str]) -> list[SimulatorAdapter]:
    """An adapter whose outputs y names goes where y has them. The others fill the places left, in their order."""
    named: dict[int, SimulatorAdapter] = {}
    unnamed = []
    for adapter in adapters:
        given = _keep_known(adapter, responses)
        if not given:
            unnamed.append(adapter)
        elif named.setdefault(responses.index(given[0]), adapter) is not adapter:
            raise ValueError(f"Two of the simulators give {given[0]!r}.")
    if not named:
        return adapters
    ordered, column = [], 0
    while column < len(responses):
        if column not in named and not unnamed:
            offered = [name for adapter in adapters for name in adapter.offered or adapter.responses or ()]
            absent = responses[column]
            raise ValueError(f"The simulator's output has no column {absent!r}, as y has. {hint(absent, offered)}")
        ordered.append(named.pop(column) if column in named else unnamed.pop(0))
        column += ordered[-1].outputs
    return ordered + list(named.values()) + unnamed


def _keep_known(adapter: SimulatorAdapter, responses: Sequence[str]) -> list[str]:
    """Make ``adapter`` give just those of the ``responses`` that it names, in their order, and return them."""
    found = find_names(adapter.responses or (), responses, "The simulator's output")
    if not found:
        return []
    if list(found.values()) != list(range(adapter.outputs)):
        adapter.select(list(found.values()))
    first = responses.index(next(iter(found)))
    for name in responses[first : first + len(found)]:
        if name not in found:
            raise ValueError(
                f"y has {name!r} among the columns that one simulator gives, but that simulator does not give it. "
                "Check its name, or keep each simulator's columns together."
            )
    return list(found)


def _check_parts(adapters: Sequence[SimulatorAdapter], columns: int, names: Names) -> None:
    """Two real outputs may serve a complex response, and a complex output two columns of a y that is all real."""
    given, measured = complex_pairs(adapters), names.parts.pairs
    outputs = sum(adapter.outputs for adapter in adapters)
    is_misplaced = bool(measured) and not set(given) <= set(measured)
    if is_misplaced or ((given or measured) and outputs != columns):
        raise ValueError(
            f"The simulator gives {len(given)} complex and {outputs - 2 * len(given)} real output(s), but y has "
            f"{len(measured)} complex and {columns - 2 * len(measured)} real response(s). In y's order, each complex "
            "one needs a complex one, or its real and imaginary parts side by side."
        )


def _check_count(outputs: int, responses: int, names: Names) -> None:
    if outputs == responses:
        return
    if not names.controls:
        raise ValueError(
            f"The simulator gives {outputs} value(s), but y has {responses}. With x=None, y is (k,) for k responses, "
            "or (repeats, k)."
        )
    shape = "(n,)" if responses == 1 else f"(n, {responses})"
    raise ValueError(
        f"The simulator gives {outputs} value(s) for each row of x, but y has {responses} column(s). "
        f"It must return shape {shape}."
    )
