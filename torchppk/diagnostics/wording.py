"""Lists of names, as a sentence has them."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..problem.parameters import ParameterSpace

__all__ = ["listed", "parameters"]


def listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def parameters(space: ParameterSpace, mask: Tensor) -> str:
    """List the names of the free parameters that ``mask`` (q,) marks."""
    return listed([name for name, marked in zip(space.free_names, mask.tolist(), strict=True) if marked])
