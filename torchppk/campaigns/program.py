"""An external program as a simulator."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from torchppk_emulators.shared.names import hint

from .outcomes import Wanted
from .processes.command import STDOUT, last_line, run_command
from .solvers.base import always
from .solvers.deck import fill_arguments, placeholders, read_inputs
from .solvers.results import numbers_in, read_numbers

__all__ = ["Program"]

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
        self._files = read_inputs(self.inputs)

    def check(self, names: Sequence[str], needed: Sequence[str]) -> None:
        """Each placeholder in the arguments must be one of ``names``, and each of ``needed`` must have one."""
        for name in placeholders(self.arguments):
            if name not in names:
                raise ValueError(
                    f"The program's placeholder {{{name}}} is no control or parameter. {hint(name, names)}"
                )
        where = "its arguments or input files" if self.inputs else "its arguments"
        for name in needed:
            if not self._is_told(name):
                raise ValueError(f"The program is never told {name!r}. Add the placeholder {{{name}}} to {where}.")

    def run(self, values: Mapping[str, float | str]) -> list[float]:
        """The numbers that one run gives, a table's row by row. It raises if the program fails."""
        folder = Path(tempfile.mkdtemp(prefix="torchppk-run-"))
        kept = False
        try:
            self._execute(values, folder, always)
            return read_numbers(folder / self.output) if self.output else numbers_in(last_line(folder / STDOUT))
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
        """It changes when an input file does."""
        return " ".join([*self.arguments, *(f"[{file.target.as_posix()} {file.digest}]" for file in self._files)])

    def _is_told(self, name: str) -> bool:
        return name in placeholders(self.arguments) or any(file.mentions(name) for file in self._files)

    def _execute(self, values: Mapping[str, float | str], folder: Path, wanted: Wanted) -> None:
        """One run, which leaves what it prints and writes in ``folder``."""
        if not self._has_own_folder:
            run_command(fill_arguments(self.arguments, values), self.cwd, folder, self.timeout, wanted)
            return
        for file in self._files:
            file.write(folder, values)
        if self.output:
            (folder / self.output).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.output).unlink(missing_ok=True)  # an input folder may hold the result of an earlier run
        command = fill_arguments(self.arguments, values)
        # What was filled in stays text, even if a file happens to have that name.
        pairs = zip(self.arguments, command, strict=True)
        command = [self._located(filled, folder) if filled == written else filled for written, filled in pairs]
        run_command(command, folder, folder, self.timeout, wanted)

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
