"""The user's constraints on θ, as text or as functions. Each has an *excess*, which is not positive where it holds."""

from __future__ import annotations

import ast
import functools
import itertools
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchppk_emulators.shared.names import hint, match_names

from .by_name import ArgumentNames

__all__ = ["Constraint", "read_constraints"]

Formula = Callable[[np.ndarray], Any]
"""Maps θ (B, q), in the user's units, to values (B,) or to one number."""

_LONGEST_TEXT = 20_000  # characters, which the tangent of a function in some hundreds of parameters needs
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
_SIGNS = {ast.Lt: 1.0, ast.LtE: 1.0, ast.Gt: -1.0, ast.GtE: -1.0}
_PLACEHOLDER = "_theta_"


class Constraint(NamedTuple):
    label: str
    excess: Callable[[np.ndarray], np.ndarray]
    """Maps θ (B, q) to (B, c), with a column for each inequality."""
    is_text: bool


def read_constraints(given: Any, names: Sequence[str]) -> list[Constraint]:
    """Read a text, a function or a list of them, on the parameters ``names``."""
    entries = [given] if isinstance(given, str) or callable(given) else given
    if not isinstance(entries, list | tuple) or not all(isinstance(each, str) or callable(each) for each in entries):
        raise TypeError(
            f"constraints must be a list of texts such as 'a + b < 1', or of functions of θ, not {given!r}."
        )
    return [
        _from_text(each, names) if isinstance(each, str) else Constraint(f"constraints[{i}]", _Rows(each, names), False)
        for i, each in enumerate(entries)
    ]


class _Rows:
    """Calls the user's ``function`` on one θ at a time: with an array or, if that fails, with a tensor."""

    def __init__(self, function: Callable[[Any], Any], names: Sequence[str]) -> None:
        self._function, self._by_name = function, ArgumentNames("theta", names)
        self._convert: Callable[[np.ndarray], Any] = np.array

    def _at(self, theta: np.ndarray) -> np.ndarray:
        try:
            excess = self._function(self._by_name(self._convert(theta)))
        except (TypeError, AttributeError):
            if self._convert is torch.tensor:
                raise
            self._convert = torch.tensor
            return self._at(theta)
        values = np.asarray(excess.detach() if isinstance(excess, torch.Tensor) else excess)
        if values.dtype.kind not in "fiu":
            raise TypeError(
                "A function in constraints must return a number that is not positive where θ is allowed, such as "
                f"theta[0] - theta[1], and not {excess!r}."
            )
        return values.astype(float).ravel()

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return np.stack([self._at(row) for row in theta])


def _from_text(text: str, names: Sequence[str]) -> Constraint:
    """Read a comparison, or a chain of them, from its syntax tree. It is never run as code."""
    try:
        tree = ast.parse(_with_placeholders(text[:_LONGEST_TEXT], names).replace("^", "**").strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        tree = ast.Constant(None)
    if len(text) > _LONGEST_TEXT or not isinstance(tree, ast.Compare):
        raise ValueError(f"The constraint {text[:200]!r} cannot be read. Write an inequality, such as 'a + b < 1'.")
    if not all(type(each) in _SIGNS for each in tree.ops):
        raise ValueError(f"The constraint {text!r} must use < or >. For an equality, leave one parameter out of θ.")
    try:
        sides = [_formula(side, names, text) for side in (tree.left, *tree.comparators)]
    except RecursionError:
        raise ValueError(f"The constraint {text[:200]!r} is too deeply nested.") from None
    return Constraint(text, functools.partial(_excess, sides, [_SIGNS[type(each)] for each in tree.ops]), True)


def _excess(sides: list[Formula], signs: list[float], theta: np.ndarray) -> np.ndarray:
    values = [np.broadcast_to(side(theta), len(theta)) for side in sides]
    return np.stack([left - right for left, right in itertools.pairwise(values)], 1) * signs


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Replace the parameters' names, which need not be Python's: they may hold spaces, or be ``lambda``."""
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])({longest_first})(?!\w)", lambda found: f"{_PLACEHOLDER}{names.index(found[0])}", text)


def _formula(node: ast.expr, names: Sequence[str], text: str) -> Formula:
    def applied(function: Any, *arguments: ast.expr) -> Formula:
        return functools.partial(_apply, function, [_formula(argument, names, text) for argument in arguments])

    match node:
        case ast.Constant(value=int() | float() as number):
            return functools.partial(_apply, functools.partial(np.float64, str(+number)), [])
        case ast.Name(id=name):
            return operator.itemgetter((..., _column(name, names, text)))
        case ast.BinOp(left, between, right) if type(between) in _OPERATORS:
            return applied(_OPERATORS[type(between)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], operand)
        case ast.Call(ast.Name(id=function), [argument], []) if function in _FUNCTIONS:
            return applied(_FUNCTIONS[function], argument)
    raise ValueError(
        f"The constraint {text!r} may hold only parameters, numbers, + - * / ** and {', '.join(_FUNCTIONS)}. For "
        "more, give a function of θ."
    )


def _apply(function: Callable[..., Any], arguments: list[Formula], theta: np.ndarray) -> Any:
    return function(*(argument(theta) for argument in arguments))


def _column(name: str, names: Sequence[str], text: str) -> int:
    placeholders = [f"{_PLACEHOLDER}{i}" for i in range(len(names))]
    places = [placeholders.index(name)] if name in placeholders else match_names(names, [name], "constraints")
    if places is None:
        raise ValueError(f"The constraint {text!r} names {name!r}, which is no parameter. {hint(name, names)}")
    return places[0]
