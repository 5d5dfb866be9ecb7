"""What the plots share: axes, colours, and users' names as plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchppk_emulators.shared.names import hint

__all__ = ["BLUE", "INK", "ORANGE", "array", "grid", "literal", "position", "some_axes"]

BLUE, ORANGE, INK = "#0072b2", "#d55e00", "#222222"


def literal(name: str) -> str:
    """``name`` so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def position(key: str | int, names: Sequence[str], argument: str) -> int:
    if key in names:
        return list(names).index(str(key))
    if key not in range(len(names)):
        raise ValueError(f"{argument} is {key!r}, which this fit does not have. {hint(str(key), names)}")
    return int(key)


def grid(figure: Figure, count: int) -> list[Axes]:
    """Size ``figure`` for ``count`` axes, and make them."""
    columns = min(count, 2 if count <= 4 else 3)
    rows = -(-count // columns)
    figure.set_size_inches(6.4 if count == 1 else 9.6, 4 if count == 1 else 3.4 * rows)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def some_axes(axes: Any, count: int) -> list[Axes]:
    """The user's axes, or new ones on a pyplot figure."""
    if axes is None:
        from matplotlib import pyplot

        return grid(pyplot.figure(), count)
    given = list(np.ravel(axes))
    if len(given) < count:
        raise ValueError(f"This plot needs {count} axes, but it was given {len(given)}.")
    return given[:count]
