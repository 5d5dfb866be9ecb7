"""``--prior``: the text of a SciPy distribution, or of a mixture of them. It is parsed, and never evaluated."""

from __future__ import annotations

import ast
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from torchppk_emulators.shared.names import hint

__all__ = ["Mixture", "read_distribution"]

_ALIASES = {"normal": "norm", "gaussian": "norm"}
_WORDS = {"inf": math.inf, "pi": math.pi}
_BRACKET = 1e-9  # a quantile lies between those of the parts, but for rounding
_WEIGHT_ROUNDING = 0.011  # three weights of 0.33 are meant to sum to 1


class Mixture:
    """Frozen distributions with weights that sum to 1. SciPy's own Mixture does not take frozen ones."""

    def __init__(self, weights: Sequence[float], parts: Sequence[Any]) -> None:
        self.weights, self.parts = np.array(weights) / sum(weights), parts

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        each = np.stack([part.logpdf(values) for part in self.parts], -1)
        return special.logsumexp(each + np.log(self.weights), -1)

    def cdf(self, value: float) -> float:
        return self.weights @ [part.cdf(value) for part in self.parts]

    def ppf(self, share: float) -> float:
        ends = [part.ppf(share) for part in self.parts]
        margin = _BRACKET * max(map(abs, ends)) + sys.float_info.min
        return optimize.brentq(
            lambda value: self.cdf(value) - share, min(ends) - margin, max(ends) + margin, xtol=margin
        )

    def median(self) -> float:
        return self.ppf(0.5)

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.parts), strict=True)
        return min(lows), max(highs)

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        each = np.stack([part.rvs(size=size, random_state=random_state) for part in self.parts])
        chosen = random_state.choice(len(self.parts), size=size, p=self.weights)
        return np.take_along_axis(each, chosen[None], 0)[0]


def read_distribution(text: str) -> Any:
    """``norm(1, 0.1)``, or a sum such as ``0.3*norm(1, 0.1) + 0.7*gamma(2, scale=3)``."""
    try:
        terms = _terms(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ValueError(f"--prior cannot read {text!r}. Write it as in norm(1.25, 0.02).") from None
    weights, parts = zip(*map(_weighted, terms), strict=True)
    if all(weight is None for weight in weights):
        return parts[0] if len(parts) == 1 else Mixture([1.0] * len(parts), parts)
    if None in weights or min(weights) <= 0 or abs(sum(weights) - 1) > _WEIGHT_ROUNDING:
        raise ValueError(f"In --prior {text!r}, each term needs a positive weight, and the weights must sum to 1.")
    return Mixture(weights, parts)


def _terms(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _terms(node.left) + _terms(node.right)
    return [node]


def _weighted(term: ast.expr) -> tuple[float | None, Any]:
    if isinstance(term, ast.BinOp) and isinstance(term.op, ast.Mult):
        return _number(term.left), _frozen(term.right)
    return None, _frozen(term)


def _frozen(call: ast.expr) -> Any:
    text = ast.unparse(call)
    if not isinstance(call, ast.Call):
        raise ValueError(f"In --prior, {text!r} is no distribution. Write it as in norm(1.25, 0.02).")
    family = _family(ast.unparse(call.func))
    by_position = [_number(argument) for argument in call.args]
    by_name = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    usage = f"{family.name}({', '.join(filter(None, [family.shapes, 'loc', 'scale']))})"
    try:
        frozen = family(*by_position, **by_name)
    except TypeError:
        raise ValueError(f"In --prior, {text} has the wrong arguments. SciPy's form is {usage}.") from None
    if np.isnan(frozen.support()).any():
        raise ValueError(f"In --prior, an argument of {text} is out of range. SciPy's form is {usage}.")
    return frozen


def _family(name: str) -> Any:
    families = {key: value for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)}
    short = name.removeprefix("scipy.").removeprefix("stats.").lower()
    short = _ALIASES.get(short, short)
    if short not in families:
        nearest = hint(short, families)
        advice = nearest if nearest.endswith("?") else "Common ones are norm, lognorm, uniform, gamma and beta."
        raise ValueError(f"In --prior, {name!r} is no continuous distribution of scipy.stats. {advice}")
    return families[short]


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(str(node.value))
    if isinstance(node, ast.Name) and node.id in _WORDS:
        return _WORDS[node.id]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand)
    raise ValueError(f"In --prior, {ast.unparse(node)!r} must be a plain number.")
