"""The names that users' tables carry, and how they are matched."""

from __future__ import annotations

import difflib
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

__all__ = [
    "arrange",
    "as_frame",
    "column_names",
    "find_names",
    "fold",
    "hint",
    "labels",
    "listed",
    "match_keys",
    "match_names",
    "positions",
    "reorder",
    "some_listed",
]


def fold(name: str) -> str:
    """Strip a name of its letter case and spacing: "Flow rate", "flow_rate" and "FlowRate" are one name."""
    plain = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(plain.replace("_", " ").split())


def listed(words: Sequence[str]) -> str:
    """Join ``words`` as a sentence does: "a, b and c"."""
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def some_listed(words: Collection[str], most: int = 6) -> str:
    """Join ``words`` likewise but, of more than ``most``, only count the last."""
    shown = list(words)
    return listed(shown if len(shown) <= most else [*shown[: most - 1], f"{len(shown) - most + 1} more"])


def match_names(given: Sequence[str], wanted: Sequence[str], argument: str) -> list[int] | None:
    """Return the position of each ``wanted`` name among the ``given`` ones, whatever the case or spacing.

    If no name matches, return None, so that positions can serve. Names that match only in part are an error.
    """
    found = find_names(given, wanted, argument)
    if not found:
        return None
    for name in wanted:
        if name not in found:
            unused = [other for i, other in enumerate(given) if i not in found.values()]
            raise _absent(name, unused or given, argument)
    return [found[name] for name in wanted]


def positions(given: Sequence[str], wanted: Sequence[str] | None, argument: str, count: int) -> list[int]:
    """Match names as :func:`match_names` does. If none matches, return the first ``count`` positions."""
    return match_names(given, wanted or [], argument) or list(range(count))


def match_keys(given: Mapping[Any, Any], known: Sequence[str], argument: str, kind: str) -> dict[str, Any]:
    """Spell the keys of ``given`` as in ``known``. It may leave names out, but every key must be a ``kind``."""
    keys = [str(key) for key in given]
    spelling = {place: name for name, place in find_names(keys, known, argument).items()}
    for i, key in enumerate(keys):
        if i not in spelling:
            raise ValueError(f"{argument} names {key!r}, which is not {kind}. {hint(key, known)}")
    return {spelling[i]: value for i, value in enumerate(given.values())}


def _absent(name: str, given: Sequence[str], argument: str) -> ValueError:
    return ValueError(f"{argument} has no column {name!r}. {hint(name, given)}")


def find_names(given: Sequence[str], wanted: Sequence[str], argument: str) -> dict[str, int]:
    """Map each of the ``wanted`` names that is among the ``given`` ones, in order, to its position there.

    An exact match comes first, since t and T may be two things.
    """
    exact, loose = defaultdict(list), defaultdict(list)
    wanted_exactly = set(wanted)
    for i, name in enumerate(given):
        if name in wanted_exactly:
            exact[name].append(i)
        else:
            loose[fold(name)].append(i)
    rivals = Counter(fold(name) for name in wanted_exactly if name not in exact)
    found = {}
    for name in wanted:
        places = exact[name] if name in exact else loose[fold(name)]
        is_contested = name not in exact and rivals[fold(name)] > 1
        if len(places) > 1 or (places and is_contested):
            raise ValueError(
                f"In {argument}, it is unclear which name means {name!r}. Spell it exactly, and only once."
            )
        if places:
            found[name] = places[0]
    return found


def hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the ``known`` names, or else all of them."""
    folded = {str(k).casefold(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, folded.values()))}."


def column_names(values: Any) -> list[str] | None:
    """The names of a table's columns, if they are text. A Series is one column."""
    if isinstance(values, pd.Series):
        return _texts([values.name])
    return labels(values)


def labels(values: Any) -> list[str] | None:
    """The names along the last axis, if they are text: a table's columns, a dict's keys or a Series' index."""
    if isinstance(values, pd.Series):
        return _texts(values.index)
    if isinstance(values, Mapping):
        return _texts(values)
    if isinstance(values, np.ndarray):
        return _texts(values.dtype.names or ())
    return _texts(getattr(values, "columns", ()))


def _texts(names: Any) -> list[str] | None:
    if len(names) and all(isinstance(name, str) for name in names):
        return [str(name) for name in names]
    return None


def as_frame(values: Any) -> Any:
    """A dict of columns, a structured array or another library's table as a data frame; anything else as it is."""
    names = labels(values)
    if names is None or isinstance(values, pd.DataFrame | pd.Series):
        return values
    columns = {name: _as_column(values[name]) for name in names}
    rows = max(len(column) for column in columns.values())
    if any(len(column) not in (1, rows) for column in columns.values()):
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"The columns must have the same number of values, but {lengths}.")
    return pd.DataFrame({name: column.repeat(rows // len(column)) for name, column in columns.items()})


def _as_column(values: Any) -> Any:
    """Convert a column to an array, so that pandas aligns nothing by index. Masked values become NA."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    if np.ma.is_masked(values) and values.dtype.kind in "fiu":
        numbers = np.atleast_1d(np.ma.getdata(values)).astype(float)
        return pd.arrays.FloatingArray(numbers, np.atleast_1d(np.ma.getmaskarray(values)))
    if np.ma.is_masked(values) and values.dtype.kind == "c":  # pandas has no complex type that holds NA
        return np.where(values.mask, pd.NA, values.data)
    if np.ndim(values) == 0:
        values = [values.item() if isinstance(values, np.ndarray) else values]
    return pd.Series(values).array


def arrange(values: Any, names: Sequence[str], argument: str, *, by_position: bool = False) -> Any:
    """The entries ``names`` of ``values``, in that order along the last axis. Other entries are left out.

    Args:
        values: A table, a Series with a text index, or a dict of numbers, columns or tensors. Anything that carries
            no names comes back as it is.
        argument: What to call ``values`` in an error.
        by_position: Whether positions serve if no name at all matches. Otherwise that is an error.

    Returns:
        Something that ``as_tensor`` reads. A dict that holds tensors becomes one tensor, and keeps its graph.
    """
    given = labels(values)
    if given is None:
        return values
    places = match_names(given, names, argument)
    if places is None and names and not by_position:
        raise _absent(names[0], given, argument)
    if places is None:
        places = list(range(len(given)))
    if isinstance(values, pd.Series):
        return values.iloc[places]
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, places]
    return _side_by_side({given[i]: values[given[i]] for i in places})


def _side_by_side(entries: dict[str, Any]) -> Any:
    tensor = next((entry for entry in entries.values() if isinstance(entry, Tensor)), None)
    if tensor is not None:
        parts = [_beside(entry, tensor) for entry in entries.values()]
        return torch.stack(torch.broadcast_tensors(*parts), -1)
    if all(np.ndim(entry) == 0 for entry in entries.values()):
        return pd.Series(entries)
    return as_frame(entries)


def _beside(entry: Any, tensor: Tensor) -> Tensor:
    if not isinstance(entry, Tensor):
        entry = torch.from_numpy(np.array(entry, dtype=np.float64))
    return entry.to(tensor.device, torch.float64)


def reorder(values: Any, names: Sequence[str], argument: str, *, by_position: bool = False) -> Any:
    """As :func:`arrange`, for settings of the controls ``names``: a Series may be one row, or the only column."""
    is_column = isinstance(values, pd.Series) and len(names) == 1
    if is_column and match_names(labels(values) or [], names, argument) is None:
        return values
    return arrange(values, names, argument, by_position=by_position)
