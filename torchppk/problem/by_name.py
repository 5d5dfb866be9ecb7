"""Arguments that answer to names, as in ``theta["k"]`` and ``x["t"]``, and are otherwise plain tensors or arrays.

Each is a view whose class mixes the indexing below into its own, so arithmetic and gradients are untouched.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from torchppk_emulators.shared.codings import Coding, Labels
from torchppk_emulators.shared.names import hint, match_names

from .tensor_parameters import positions_by_tensor

__all__ = ["ArgumentNames", "UnknownName"]


class UnknownName(LookupError):
    """The simulator asked for a name or a level that the problem does not have."""


class ArgumentNames:
    """The ``names`` along the last axis of the simulator's ``argument``, and the ``codings`` of controls."""

    def __init__(self, argument: str, names: Sequence[str], codings: Sequence[Coding] = ()) -> None:
        self.argument, self.names, self.codings = argument, list(names), list(codings)
        self._tensors = {name: places for name, places in positions_by_tensor(self.names).items() if places.ndim}

    def __call__(self, values: Any) -> Any:
        """Return a view of ``values`` that can be indexed by name. What is computed from it is plain again."""
        view = _view_as(_ByName, values)
        view.naming, view.plain = self, values
        return view

    def place(self, name: str) -> int:
        if name in self.names:
            return self.names.index(name)
        places = match_names(self.names, [name], self.argument)
        if places is None:
            raise UnknownName(f"it asked for {self.argument}[{name!r}], which does not exist. {hint(name, self.names)}")
        return places[0]

    def column(self, values: Any, name: str) -> Any:
        if name in self._tensors:
            places = self._tensors[name]
            return values[..., places.flatten().tolist()].reshape(*values.shape[:-1], *places.shape)
        place = self.place(name)
        column = values[place] if values.ndim == 1 else values[:, place]
        coding = self.codings[place] if self.codings else None
        return _with_labels(column, coding) if isinstance(coding, Labels) else column


class _View:
    """The base of the mixins, which change how a tensor or an array is indexed."""

    plain: Any = None
    """The underlying values. It is None in NumPy's copies of a view, which keep its class but act as plain arrays."""

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key] if self.plain is None else self._pick(key)

    def _pick(self, key: Any) -> Any:
        return self._same_view(self.plain[key])

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))  # type: ignore[arg-type]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A simulator may send its arguments to another process, where they arrive plain."""
        plain = np.asarray(self) if self.plain is None else self.plain
        return plain.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if self.plain is None:
            return np.array(self)
        return self._same_view(copy.deepcopy(self.plain, memo))

    def _same_view(self, values: Any) -> Any:
        """Wrap other ``values`` in the same kind of view."""
        raise NotImplementedError


class _ByName(_View):
    naming: ArgumentNames

    def _same_view(self, values: Any) -> Any:
        return self.naming(values)

    def _pick(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.naming.column(self.plain, key)
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return self.plain[..., [self.naming.place(name) for name in key]]
        if not isinstance(key, tuple):
            picked = self.plain[key]
            picks_rows = self.plain.ndim == 2 and picked.shape[-1] == self.plain.shape[-1]
            return self._same_view(picked) if picks_rows else picked
        if key and isinstance(key[-1], str):
            return self[key[-1]][key[:-1]]
        return self.plain[key]


class _ByLabel(_View):
    """Codes that may also be compared with a label, as in ``x["metal"] == "steel"``."""

    coding: Labels

    def _same_view(self, values: Any) -> Any:
        return _with_labels(values, self.coding)

    def __eq__(self, other: Any) -> Any:
        if self.plain is not None:
            return self.plain == _as_code(other, self.coding)
        if isinstance(other, str):
            raise UnknownName(f"it compared a copy of a column with {other!r}. Compare x[name] itself with a label.")
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    __hash__ = object.__hash__


class _Code(float):
    """One row's code, which equals its label and serves as an index."""

    coding: Labels

    def __eq__(self, other: Any) -> Any:
        return float(self) == _as_code(other, self.coding)

    def __ne__(self, other: Any) -> Any:
        return float(self) != _as_code(other, self.coding)

    def __index__(self) -> int:
        return int(self)

    __hash__ = float.__hash__


def _as_code(other: Any, coding: Labels) -> Any:
    if not isinstance(other, str):
        return other
    try:
        return coding.code(other, "that control")
    except ValueError as error:
        raise UnknownName(f"it compared a control with a label, but {error}") from None


def _with_labels(codes: Any, coding: Labels) -> Any:
    if isinstance(codes, np.floating):
        code = _Code(codes)
        code.coding = coding
        return code
    view = _view_as(_ByLabel, codes)
    view.coding, view.plain = coding, codes
    return view


class _PlainResults(np.ndarray):
    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if plain.ndim == 0 else plain


@cache
def _mixed_class(behaviour: type, base: type) -> type:
    untouched = {"__torch_function__": torch._C._disabled_torch_function_impl}  # as in nn.Parameter
    return type(base.__name__, (behaviour, base), untouched if issubclass(base, torch.Tensor) else {})


def _view_as(behaviour: type, values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return np.asarray(values).view(_mixed_class(behaviour, _PlainResults))
    view = values.view_as(values)
    view.__class__ = _mixed_class(behaviour, type(view))  # as_subclass() refuses a tensor that is a subclass already
    return view
