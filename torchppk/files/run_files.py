"""A file of outputs for each run, in a folder or matching a pattern, paired with the design by the runs' numbers."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchppk_emulators.own_steps import resample

from .cells import listing
from .formats import locate
from .matrices import Matrix, read_matrix
from .run_outputs import Outputs
from .tables import Table, counts_rows, is_label

__all__ = ["is_many_files", "read_run_files"]

_NUMBER = re.compile(r"\d+")


def is_many_files(source: str) -> bool:
    """Say whether ``source`` is a folder, or a pattern that is not itself the name of a file."""
    return Path(source).is_dir() or (glob.has_magic(source) and not locate(source)[0].exists())


def read_run_files(
    source: str, design: Table, responses: Sequence[str], grid: dict[str, np.ndarray | None], decimal: str | None
) -> Outputs:
    """Read each run's curve along the one control in ``grid`` or, without one, its number for each response."""
    along = list(grid)
    if len(along) > 1 or any(values is not None for values in grid.values()):
        raise ValueError(f"Each file in {source} must hold its own steps, so give --along one name and no file.")
    paths, pairing = _pair(_numbered(source), design, source)
    wanted, tables, problems = [*along, *responses], [], []
    for path in paths:
        try:
            tables.append(np.empty((0, len(wanted))) if path is None else _columns(path, wanted, along, decimal))
        except ValueError as error:  # as a run that crashed leaves it
            tables.append(np.empty((0, len(wanted))))
            problems.append(str(error))
    read = sum(len(table) > 0 for table in tables)
    if len(problems) > read:
        raise ValueError(f"{len(problems)} of the files in {source} cannot be read. {problems[0]}")
    notes = [f"{source}: {read} files for {len(paths)} runs, paired {pairing}."]
    if read < len(paths):
        notes.append(
            f"{len(paths) - read} run(s) have no file that can be read, and so failed. {''.join(problems[:1])}"
        )
    if not along:
        return Outputs(np.stack([table[0] if len(table) else [np.nan] * len(wanted) for table in tables]), {}, notes)
    steps, curves = resample([table[:, 0] for table in tables], [table[:, 1:] for table in tables])
    return Outputs(curves[..., 0], {along[0]: steps}, notes)


def _numbered(source: str) -> dict[int, str]:
    """Find the files, by the one number in their paths that differs between them. Files with no number are ignored."""
    is_folder = Path(source).is_dir()
    found = glob.glob(str(Path(glob.escape(source), "*")) if is_folder else source, recursive=True)
    paths = sorted(path for path in found if Path(path).is_file())
    paths = [path for path in paths if _NUMBER.search(Path(path).stem if is_folder else path)]
    if not paths:
        raise ValueError(f"{source} has no files with a run's number in their names. For folders, give 'run*/out.csv'.")
    kinds = {_NUMBER.sub("*", path) for path in paths}
    if len(kinds) > 1:
        raise ValueError(f"{source} holds files of several kinds: {listing(sorted(kinds))}. Give one as the pattern.")
    places = zip(*(map(int, _NUMBER.findall(path)) for path in paths), strict=True)
    distinct = {numbers for numbers in places if len(set(numbers)) == len(paths)}
    if len(distinct) != 1:
        raise ValueError(f"It is unclear which number in {listing(paths)} is the run's. Give each run one of its own.")
    return dict(zip(distinct.pop(), paths, strict=True))


def _pair(files: dict[int, str], design: Table, source: str) -> tuple[list[str | None], str]:
    """Return each run's file, or None, and in words how they were paired."""
    count = len(design.lines)
    numbering = [name for name in design.columns if design.is_numeric(name) and _numbers_runs(design, name)]
    for name in sorted(numbering, key=is_label, reverse=True):
        numbers = design.numbers(name).astype(int).tolist()
        if set(files) <= set(numbers):
            return [files.get(number) for number in numbers], f"by their numbers in column {name!r}"
    firsts = [first for first in (0, 1) if set(files) <= set(range(first, first + count))]
    if len(firsts) == 1 and not any(map(is_label, numbering)):
        return [files.get(firsts[0] + row) for row in range(count)], f"with the rows, counted from {firsts[0]}"
    raise ValueError(
        f"The files in {source} are numbered from {min(files)} to {max(files)}, which does not settle which of the "
        f"{count} rows of {design.source} each belongs to. Give that table a column 'run' with those numbers."
    )


def _numbers_runs(design: Table, name: str) -> bool:
    values = design.numbers(name)
    is_key = bool((values % 1 == 0).all()) and len(set(values)) == len(values)
    return is_key and (is_label(name) or counts_rows(design, name))


def _columns(path: str, wanted: Sequence[str], along: Sequence[str], decimal: str | None) -> np.ndarray:
    """Read the ``wanted`` columns by name or, if the file has just so many and no names, in order."""
    matrix = read_matrix(path, ["", *wanted], decimal)
    if not along and matrix.values.shape[1] == 1:
        matrix = matrix.transposed()
    values = _by_name(matrix, wanted) if matrix.names else matrix.values
    if values.shape[1:] != (len(wanted),) or (len(values) > 1 and not along):
        shape = f"the columns {', '.join(wanted)}" if along else f"one value of {', '.join(wanted)}, or give --along"
        raise ValueError(f"{path} is {matrix.size}, but it should have {shape}.")
    return values


def _by_name(matrix: Matrix, wanted: Sequence[str]) -> np.ndarray:
    places = [matrix.place(name) for name in wanted]
    if None in places:
        absent = wanted[places.index(None)]
        raise ValueError(f"{matrix.source} has no column {absent!r}. It has {listing(matrix.names or [])}.")
    return matrix.values[:, [place for place in places if place is not None]]
