"""The control, response or parameter that the user asks for."""

from __future__ import annotations

from collections.abc import Sequence

from torchppk_emulators.shared.names import hint, match_names

__all__ = ["position"]


def position(key: str | int, names: Sequence[str], argument: str) -> int:
    """Of ``key``, which is one of the ``names`` or a position among them."""
    if isinstance(key, str):
        places = match_names(list(names), [key], argument)
        if places:
            return places[0]
    elif key in range(len(names)):
        return int(key)
    raise ValueError(f"{argument} is {key!r}, which this fit does not have. {hint(str(key), names)}")
