"""The saved-file container: a zip of one JSON document and NumPy arrays. See docs/file-formats.md."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["FORMAT_VERSION", "Archive", "Schema", "read_archive", "write_archive", "write_atomically"]

FORMAT_VERSION = 5

_MOST_BYTES = 4 * 10**9  # of arrays, unpacked: ten emulators at their own limit
_MOST_MANIFEST_BYTES = 10**8  # a label for each of a million measurements takes a fifth of this
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, RuntimeError, MemoryError)

Archive = dict[str, Any]
"""JSON-like data in which tensors may stand for values."""


class Schema:
    """The keys under which the fields of a class are saved, so that renaming a field cannot change a file.

    Each of ``keys`` holds the field of the same name. A field that has since been renamed is given as
    ``key="field"``. The constructor's arguments must have the names of the fields.
    """

    def __init__(self, *keys: str, **renamed: str) -> None:
        self._fields = dict(zip(keys, keys, strict=True)) | renamed

    def record(self, item: Any) -> Archive:
        return {key: getattr(item, field) for key, field in self._fields.items()}

    def arguments(self, saved: Archive) -> dict[str, Any]:
        """Return the constructor's arguments. A field that an older file lacks is left to its default."""
        return {field: saved[key] for key, field in self._fields.items() if key in saved}


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace ``path`` with ``content``, or leave it as it was."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_archive(path: str | PathLike[str], kind: str, content: Archive) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:

        def store(tensor: Tensor | np.generic) -> Any:
            if isinstance(tensor, np.generic):
                return tensor.item()
            name = f"arrays/{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, tensor.detach().cpu().numpy(), allow_pickle=False)
            return {"$array": name}

        head = {"format": "torchppk", "version": FORMAT_VERSION, "kind": kind, "content": content}
        archive.writestr("manifest.json", json.dumps(head, default=store, indent=1))
        try:
            _check_sizes(archive)
        except _TooLarge as error:
            raise ValueError(f"{path} is not written, since it {error}") from None
    write_atomically(path, buffer.getvalue())


class _TooLarge(Exception):
    """A file would unpack to more than the limits allow."""


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """Check the sizes that the archive states, past which no member is unpacked."""
    total, manifest = sum(member.file_size for member in archive.infolist()), archive.getinfo("manifest.json").file_size
    if total > _MOST_BYTES or manifest > _MOST_MANIFEST_BYTES:
        raise _TooLarge(
            f"would unpack to {total / 1e9:.3g} GB, with a manifest of {manifest / 1e9:.3g} GB. The limits are "
            f"{_MOST_BYTES / 1e9:g} GB and {_MOST_MANIFEST_BYTES / 1e9:g} GB."
        )


def read_archive(path: str | PathLike[str], device: torch.device) -> tuple[str, int, Archive]:
    """The kind of object in the file, its format version, and its content with the arrays as tensors on ``device``."""
    raw = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_sizes(archive)
            fetched = set()

            def fetch(item: dict[str, Any]) -> Any:
                if set(item) != {"$array"}:
                    return item
                if item["$array"] in fetched:
                    raise ValueError(f"it names {item['$array']} more than once")
                fetched.add(item["$array"])
                array = np.load(io.BytesIO(archive.read(item["$array"])), allow_pickle=False)
                return torch.from_numpy(array).to(device)

            manifest = archive.read("manifest.json")
            head = json.loads(manifest)
            version = head["version"] if head["format"] == "torchppk" else None
            if version <= FORMAT_VERSION:  # type: ignore[operator]
                return head["kind"], head["version"], json.loads(manifest, object_hook=fetch)["content"]
    except _TooLarge as error:
        raise ValueError(f"{path} {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{path} is cut short, damaged or not a torchppk file ({error}).") from None
    raise ValueError(
        f"{path} has format version {version}, which is newer than this torchppk reads "
        f"({FORMAT_VERSION}). Upgrade torchppk."
    )
