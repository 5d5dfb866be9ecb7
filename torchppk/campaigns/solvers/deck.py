"""What a program is told: its command and its input files, with ``{name}`` filled in."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

__all__ = ["InputFile", "fill_arguments", "placeholders", "read_inputs", "spell"]

_IN_ARGUMENT = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_IN_FILE = re.compile(rb"(?<!\$)\{([^{}\n]+)\}")  # ${name} belongs to a shell script
_SNIFF = 8192  # bytes at the start of a file, in which a zero marks it as binary
_DIGEST_LENGTH = 8  # hexadecimal digits: enough to notice an edit


def spell(value: float | str) -> str:
    """Text as it is, and a number with all its digits."""
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def placeholders(arguments: Sequence[str]) -> list[str]:
    return [match[1] for argument in arguments for match in _IN_ARGUMENT.finditer(argument) if match[1] is not None]


def fill_arguments(arguments: Sequence[str], values: Mapping[str, float | str]) -> list[str]:
    def fill(match: re.Match[str]) -> str:
        doubled_brace = match[1] is None
        return match[0][0] if doubled_brace else spell(values[match[1]])

    return [_IN_ARGUMENT.sub(fill, argument) for argument in arguments]


@dataclass(frozen=True)
class InputFile:
    source: Path
    target: Path
    """Its place in a run's folder."""
    template: bytes | None
    """The text, if it has braces. It is read once, so that all runs have the same. Other files are copied."""
    digest: str

    @classmethod
    def read(cls, source: Path, target: Path) -> InputFile:
        with source.open("rb") as file:
            is_text = b"\0" not in file.read(_SNIFF)
            file.seek(0)
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]
        text = source.read_bytes() if is_text else b""
        return cls(source, target, text if _IN_FILE.search(text) else None, digest)

    def mentions(self, name: str) -> bool:
        return name.encode() in _IN_FILE.findall(self.template or b"")

    def write(self, folder: Path, values: Mapping[str, float | str]) -> None:
        """Braces round anything but one of the names in ``values`` are left alone."""
        path = folder / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        if self.template is None:
            shutil.copy(self.source, path)
            return
        spelt = {name.encode(): spell(value).encode() for name, value in values.items()}
        path.write_bytes(_IN_FILE.sub(lambda match: spelt.get(match[1], match[0]), self.template))
        if os.access(self.source, os.X_OK):
            shutil.copymode(self.source, path)


def read_inputs(sources: Sequence[Path]) -> list[InputFile]:
    """Each file or folder goes into a run's folder under its own name, without the folders above it."""
    names = [source.name for source in sources]
    files = []
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"The program's input {source} does not exist.")
        if names.count(source.name) > 1:
            raise ValueError(f"Two of the program's inputs are named {source.name!r}. List the folders that hold them.")
        inside = sorted(path for path in source.rglob("*") if path.is_file()) if source.is_dir() else [source]
        files += [InputFile.read(path, path.relative_to(source.parent)) for path in inside]
    return files
