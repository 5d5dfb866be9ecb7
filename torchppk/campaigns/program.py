"""An external program as a simulator.

A run fills in ``{name}`` in the program's arguments and input files, runs it, and reads what it gives back: a line
of numbers, a list of named numbers, or a table. ``Program`` is the user's description, and ``ProgramRunner`` makes a
campaign's runs with it.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from torchppk_emulators.shared.codings import Coding, Labels, Times
from torchppk_emulators.shared.names import hint, match_names

from ..files.headers import NoHeader
from ..files.matrices import read_matrix
from ..files.tables import Table, read_table
from .processes import STDOUT, last_line, run_command
from .runs import Abandoned, Failure, Outcome, Output, Run, RunLayout, Wanted, always

__all__ = ["Program", "ProgramRunner"]


_IN_ARGUMENT = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_IN_FILE = re.compile(rb"(?<!\$)\{([^{}\n]+)\}")  # ${name} belongs to a shell script
_ON_WINDOWS = os.name == "nt"
_PROGRAM_ENDINGS = ("", ".exe")
_PLAIN_TEXT = re.compile(r"[\w .:+/\\-]*")  # none of these means anything to Windows' shell
_PROBED_BYTES = 8192  # bytes at the start of a file, in which a zero marks it as binary
_DIGEST_LENGTH = 8  # hexadecimal digits: enough to notice an edit


def _spell(value: float | str) -> str:
    """Write text as it is, and a number with all its digits."""
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def _placeholders(arguments: Sequence[str]) -> list[str]:
    return [match[1] for argument in arguments for match in _IN_ARGUMENT.finditer(argument) if match[1] is not None]


def _fill_arguments(arguments: Sequence[str], values: Mapping[str, float | str]) -> list[str]:
    def fill(match: re.Match[str]) -> str:
        doubled_brace = match[1] is None
        return match[0][0] if doubled_brace else _spell(values[match[1]])

    return [_IN_ARGUMENT.sub(fill, argument) for argument in arguments]


def _findable(command: list[str], *folders: str | Path) -> list[str]:
    """Give the program's whole path if it lies in one of ``folders``, since Windows does not look where it runs."""
    if not _ON_WINDOWS:
        return command
    found = (shutil.which(os.path.join(folder, command[0] + end)) for folder in folders for end in _PROGRAM_ENDINGS)
    return [next(filter(None, found), command[0]), *command[1:]]


class _InputFile:
    """A file that is copied from ``source`` to ``target`` in a run's folder, with any placeholders filled in."""

    def __init__(self, source: Path, target: Path) -> None:
        self.source, self.target = source, target
        with source.open("rb") as file:
            is_text = b"\0" not in file.read(_PROBED_BYTES)
            file.seek(0)
            self.digest = hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]
        text = source.read_bytes() if is_text else b""
        self.template = text if _IN_FILE.search(text) else None  # read once, so that all runs have the same text

    def mentions(self, name: str) -> bool:
        return name.encode() in _IN_FILE.findall(self.template or b"")

    def write(self, folder: Path, values: Mapping[str, float | str]) -> None:
        """Write the file into ``folder``. Braces round anything but a name in ``values`` are left alone."""
        path = folder / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        if self.template is None:
            shutil.copy(self.source, path)
            return
        spelt = {name.encode(): _spell(value).encode() for name, value in values.items()}
        path.write_bytes(_IN_FILE.sub(lambda match: spelt.get(match[1], match[0]), self.template))
        if os.access(self.source, os.X_OK):
            shutil.copymode(self.source, path)


def _read_inputs(sources: Sequence[Path]) -> list[_InputFile]:
    """Each file or folder goes into a run's folder under its own name, without the folders above it."""
    names = [source.name for source in sources]
    files = []
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"The program's input {source} does not exist.")
        if names.count(source.name) > 1:
            raise ValueError(f"Two of the program's inputs are named {source.name!r}. List the folders that hold them.")
        inside = sorted(path for path in source.rglob("*") if path.is_file()) if source.is_dir() else [source]
        files += [_InputFile(path, path.relative_to(source.parent)) for path in inside]
    return files


# Reading what the program gives back.

_SEPARATORS = re.compile(r"[\s,;]+")
_NAMED_NUMBER = re.compile(r'"?([^\W\d][^",;:=]*?)"?[\s,;:=]+([-+]?[\d.]+(?:[eEdD][-+]?\d+)?)')  # as in drag = 0.3
_READING = threading.Lock()  # the readers of binary files change the warning filters, which threads would garble
_SOURCE = "the program's table"


def _numbers_in(line: str) -> list[float]:
    """Read a line that holds only numbers. Fortran's 1.5D+00 is a number too."""
    try:
        return [float(word.lower().replace("d", "e")) for word in _SEPARATORS.split(line)]
    except ValueError:
        raise ValueError(f"the program's last line must hold numbers only, but it is {line[:200]!r}") from None


def _read_numbers(path: Path) -> list[float]:
    """Read all the numbers in a table, row by row."""
    content = _read(path, ())
    if isinstance(content, Table):
        content = np.stack([content.numbers(name) for name in content.columns if content.is_numeric(name)], 1)
    return content.reshape(-1).tolist()


def read_output(path: Path, layout: RunLayout) -> Output:
    """Read a run's table. Columns are found by name, or by position if no name matches and their count is right."""
    if layout.along:
        return _curve(_read(path, layout.along_names + layout.responses), layout)
    listed = _named_numbers(path, layout.responses)
    if listed is not None:
        return Output(listed)
    return Output(_vector(_read(path, layout.responses), layout))


def _lines(path: Path) -> list[str]:
    if not path.is_file():
        raise FileNotFoundError(f"the program wrote no {path.name}")
    lines = [line.strip(" \t,;") for line in path.read_text(errors="replace").splitlines()]
    return [line for line in lines if line]


def _read(path: Path, wanted: Sequence[str]) -> Table | np.ndarray:
    """Read a table, or an array (rows, columns) if it has no header. Among bare numbers a comma only separates."""
    lines = _lines(path)
    if not lines:
        raise ValueError(f"the program left {path.name} empty")
    comments = [line for line in lines if line.startswith("#")]
    if not _words(comments) & _words(wanted):  # or else the header is in a comment
        with contextlib.suppress(ValueError):
            return np.array([_numbers_in(line) for line in lines if not line.startswith("#")], ndmin=2)
    with _READING:
        try:
            return read_table(str(path), wanted)
        except NoHeader:
            return read_matrix(str(path)).values


def _words(texts: Sequence[str]) -> set[str]:
    return set(re.findall(r"[^\W_]+", " ".join(texts).casefold()))


def _named_numbers(path: Path, responses: list[str]) -> np.ndarray | None:
    """Read the responses if the file has a name and a number on each line, after one line of headings at most."""
    matches = [_NAMED_NUMBER.fullmatch(line) for line in _lines(path)]
    pairs = [match.groups() for match in matches if match]
    if not pairs or not all(matches[1:]):
        return None
    names = [name for name, _ in pairs]
    return np.array([_numbers_in(pairs[place][1])[0] for place in _places(names, responses)])


def _vector(content: Table | np.ndarray, layout: RunLayout) -> np.ndarray:
    """Read responses that stand in one row, or in one column."""
    k = len(layout.responses)
    if isinstance(content, np.ndarray):
        rows, columns = content.shape
    else:
        header = _response_columns(content, list(content.columns), layout)
        rows, columns = len(content.lines), len(header)
    if rows > 1 and (rows, columns) != (k, 1):
        raise ValueError(
            f"{_SOURCE} has {rows} rows and {columns} column(s), but y has {k} response(s). If it is a curve, name "
            "the control that runs down the rows as along"
        )
    if isinstance(content, np.ndarray):
        return content.reshape(-1)
    if rows > 1:
        return content.numbers(header[0])
    return np.concatenate([content.numbers(header[place]) for place in _places(header, layout.responses)])


def _curve(content: Table | np.ndarray, layout: RunLayout) -> Output:
    along, responses = layout.along_names, layout.responses
    if isinstance(content, np.ndarray):
        if content.shape[1] != len(along + responses):
            raise ValueError(
                f"{_SOURCE} has no header, so its columns must be {', '.join(along + responses)}, but it has "
                f"{content.shape[1]}"
            )
        return Output(content[:, len(along) :], content[:, : len(along)])
    header = list(content.columns)
    of_grid = [header[place] for place in _places(header, along, spare=len(responses))]
    rest = _response_columns(content, [name for name in header if name not in of_grid], layout)
    grid = [_control(content, name, layout.codings[i]) for name, i in zip(of_grid, layout.along, strict=True)]
    values = [content.numbers(rest[place]) for place in _places(rest, responses)]
    return Output(np.stack(values, 1), np.stack(grid, 1))


def _response_columns(table: Table, header: list[str], layout: RunLayout) -> list[str]:
    """List the columns that may be responses: neither labels nor echoes of the run's inputs."""
    numeric = [name for name in header if table.is_numeric(name) or not table.filled(name)]
    return [name for name in numeric if name not in layout.inputs]


def _places(header: list[str], names: list[str], spare: int = 0) -> list[int]:
    """Find ``names`` in the header. If none is there, take the first columns, provided that ``spare`` are left."""
    places = match_names(header, names, _SOURCE)
    if places is not None:
        return places
    if len(header) != len(names) + spare:
        raise ValueError(f"{_SOURCE} has no column {names[0]!r}. {hint(names[0], header)}")
    return list(range(len(names)))


def _control(table: Table, name: str, coding: Coding) -> np.ndarray:
    """Read a column of the grid, which may hold dates or labels."""
    if coding.meaning() is None or table.is_numeric(name):
        return table.numbers(name)
    return coding.encode(pd.Series(table.columns[name]), f"column {name!r}").to_numpy(float, na_value=np.nan)


# The program and its runs.

Place = str | PathLike[str]


class Program:
    """A command that is run once for each setting and θ, with no shell. Wrap it in :class:`Expensive`.

    With ``inputs`` or ``output``, each run takes place in a new folder of its own, which is kept if the run fails.

    Args:
        arguments: The program and its arguments. ``{name}`` stands for a control or a parameter, and
            ``{{`` and ``}}`` for literal braces.
        timeout: Seconds after which a run is killed, with its children, and counts as failed.
        cwd: The folder from which relative paths start, and in which a run with no folder of its own takes place.
        inputs: Files or folders to copy into the run's folder. In their text ``{name}`` is filled in, and other
            braces are left alone.
        output: The table that the program writes in the run's folder, with a column for each response. Without
            it, the last line that the program prints must hold a number for each.

    Example:
        >>> Program(["./solver", "--load", "{load}", "--friction={friction}"], timeout=600)
        >>> Program(["./solver", "deck.json"], inputs=["deck.json"], output="out.csv")
    """

    def __init__(
        self,
        arguments: Sequence[Place],
        timeout: float = 3600,
        cwd: Place | None = None,
        *,
        inputs: Sequence[Place] | Place = (),
        output: Place | None = None,
    ) -> None:
        if isinstance(arguments, str) or not arguments:
            raise ValueError('arguments must be a list such as ["./solver", "{x}"]. No shell reads them.')
        if not 0 < timeout < math.inf:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if output is not None and (Path(output).is_absolute() or ".." in Path(output).parts or not Path(output).name):
            raise ValueError(f"output must name a file in the run's own folder, such as 'out.csv', not {output!r}.")
        self.arguments, self.timeout = [str(argument) for argument in arguments], timeout
        self.cwd = os.path.abspath(cwd or ".")
        listed = [inputs] if isinstance(inputs, str | PathLike) else inputs
        self.inputs = tuple(Path(os.path.abspath(Path(self.cwd, path))) for path in listed)
        self.output = None if output is None else str(output)
        self._files = _read_inputs(self.inputs)

    def check(self, names: Sequence[str], needed: Sequence[str]) -> None:
        """Each placeholder in the arguments must be one of ``names``, and each of ``needed`` must have one."""
        for name in _placeholders(self.arguments):
            if name not in names:
                raise ValueError(
                    f"The program's placeholder {{{name}}} is no control or parameter. {hint(name, names)}"
                )
        where = "its arguments or input files" if self.inputs else "its arguments"
        for name in needed:
            if not self._has_placeholder(name):
                raise ValueError(f"The program is never told {name!r}. Add the placeholder {{{name}}} to {where}.")

    def run(self, values: Mapping[str, float | str]) -> list[float]:
        """The numbers that one run gives, a table's row by row. It raises if the program fails."""
        folder = Path(tempfile.mkdtemp(prefix="torchppk-run-"))
        kept = False
        try:
            self._execute(values, folder, always)
            return _read_numbers(folder / self.output) if self.output else _numbers_in(last_line(folder / STDOUT))
        except Exception as error:
            kept = self._has_own_folder
            if kept:
                error.add_note(f"The run's files are in {folder}.")
            raise
        finally:
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)

    @property
    def _has_own_folder(self) -> bool:
        return bool(self.inputs or self.output)

    @property
    def _description(self) -> str:
        """The command and a digest of each input file, by which the journal notices a change."""
        return " ".join([*self.arguments, *(f"[{file.target.as_posix()} {file.digest}]" for file in self._files)])

    def _has_placeholder(self, name: str) -> bool:
        return name in _placeholders(self.arguments) or any(file.mentions(name) for file in self._files)

    def _check_text(self, values: Mapping[str, float | str]) -> None:
        """Windows hands a batch file's arguments to its shell, and no quoting keeps all text from being run there."""
        program = _findable(self.arguments, self.cwd)[0].rstrip(". ")  # Windows ignores these at the end of a name
        if not (_ON_WINDOWS and program.lower().endswith((".bat", ".cmd"))):
            return
        for name in set(_placeholders(self.arguments)) & set(values):
            if not _PLAIN_TEXT.fullmatch(_spell(values[name])):
                raise ValueError(
                    f"The value {values[name]!r} of {name} cannot be an argument of {self.arguments[0]}, since Windows "
                    f"would read it as part of a command. Rename it, or put {{{name}}} in an input file."
                )

    def _execute(self, values: Mapping[str, float | str], folder: Path, wanted: Wanted) -> None:
        """Make one run, and leave what it prints and writes in ``folder``."""
        self._check_text(values)
        if not self._has_own_folder:
            command = _fill_arguments(self.arguments, values)
            run_command(_findable(command, self.cwd), self.cwd, folder, self.timeout, wanted)
            return
        for file in self._files:
            file.write(folder, values)
        if self.output:
            (folder / self.output).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.output).unlink(missing_ok=True)  # an input folder may hold the result of an earlier run
        command = _fill_arguments(self.arguments, values)
        # What was filled in stays text, even if a file happens to have that name.
        pairs = zip(self.arguments, command, strict=True)
        command = [self._located(filled, folder) if filled == written else filled for written, filled in pairs]
        run_command(_findable(command, folder, self.cwd), folder, folder, self.timeout, wanted)

    def _located(self, argument: str, folder: Path) -> str:
        """An argument that names a file in ``cwd`` still means that file, unless the run has one of its own."""
        in_cwd = os.path.join(self.cwd, argument)
        for file in self._files:
            if os.path.abspath(in_cwd) == str(file.source) and Path(argument) != file.target:
                return str(folder / file.target)  # the copy that was filled in
        is_output = self.output is not None and Path(argument) == Path(self.output)
        if is_output or os.path.exists(folder / argument) or not os.path.isfile(in_cwd):
            return argument
        return os.path.abspath(in_cwd)


class ProgramRunner:
    """The ``Runner`` for a program. Each run has a folder in ``home``, which stays only if the run fails."""

    own_process = True
    isolate = False
    settled = True

    def __init__(self, program: Program, layout: RunLayout, free: list[str], home: Path) -> None:
        """``free`` names the parameters that vary."""
        for name in layout.along_names:
            if name in _placeholders(program.arguments):
                raise ValueError(f"One run gives all values of {name}, so the program cannot be told {{{name}}}.")
        program.check(layout.inputs, free)
        for name, coding in zip(layout.controls, layout.codings, strict=True):
            for label in coding.labels if isinstance(coding, Labels) else ():
                program._check_text({name: str(label)})
        self.program, self.layout, self.home = program, layout, home
        self.description = self.identity = program._description

    def __call__(self, run: Run, wanted: Wanted = always) -> Outcome:
        folder = self._new_folder()
        outcome: Outcome | None = None
        try:
            outcome = self.layout.judge(self._make(run, folder, wanted), str(folder))
        except Abandoned:
            raise
        except Exception as error:
            outcome = Failure.of(error, str(folder))
        finally:
            if not isinstance(outcome, Failure):
                shutil.rmtree(folder, ignore_errors=True)
        return outcome

    def learn(self, output: Output) -> None:
        """There is only one way to call a program."""

    def doubts(self) -> list[str]:
        layout = self.layout
        varying = [layout.controls[i] for i in layout.fixed if layout.axes[i].low < layout.axes[i].high]
        return [
            f"The program is never told the control {name!r}, so its output cannot depend on it. If it should, add "
            f"the placeholder {{{name}}}."
            for name in varying
            if not self.program._has_placeholder(name)
        ]

    def _new_folder(self) -> Path:
        try:
            self.home.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="run-", dir=self.home))
        except OSError:  # a worker on another machine may not reach the journal's folder
            return Path(tempfile.mkdtemp(prefix="torchppk-run-"))

    def _make(self, run: Run, folder: Path, wanted: Wanted) -> Output:
        program, layout = self.program, self.layout
        values: dict[str, float | str] = dict(zip(layout.inputs, run, strict=True))
        for place, number in zip(layout.fixed, run, strict=False):
            coding = layout.codings[place]
            # A program knows a level by its label and a date by the calendar, not by our numbers for them.
            is_text = isinstance(coding, Labels) or (isinstance(coding, Times) and coding.origin is not None)
            values[layout.controls[place]] = coding.text(number) if is_text else number
        if type(program).run is not Program.run and not layout.along:  # a subclass that reads its own output
            return Output(np.array(program.run(values), float).reshape(-1))
        program._execute(values, folder, wanted)
        if program.output or layout.along:
            return read_output(folder / (program.output or STDOUT), layout)
        return Output(np.array(_numbers_in(last_line(folder / STDOUT))))
