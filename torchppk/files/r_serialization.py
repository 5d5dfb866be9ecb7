"""R's serialisation, as "R Internals" defines it, parsed into plain objects. Nothing in a file is run.

The format has no index, so every object of a workspace must be walked, even a model or its compiled code, to reach the
next. Only vectors and lists keep their values. The package rdata stops at several kinds of object, and expands some
sequences wrongly.
"""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

__all__ = ["RObject", "parse"]

_MOST_BYTES = 2**31  # once unpacked: several times the largest table that can be used
_MISSING_INTEGER = -(2**31)

_SYMBOL, _PAIRLIST, _ENVIRONMENT, _CHARACTERS, _COMPLEX, _STRINGS, _LIST = 1, 2, 4, 9, 15, 16, 19
_EXPRESSIONS, _BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4, _ALTREP, _REFERENCE = 20, 21, 22, 23, 24, 25, 238, 255
_INTEGERS, _REAL = (10, 13), 14
_LINKED = (2, 3, 5, 6, 17)  # pairlists, closures, promises, calls and dots
_BUILT_IN = (7, 8)
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and the like
_CALLS_WITH_ATTRIBUTES, _SHARED_CALL, _NEW_SHARED_CALL = (239, 240), 243, 244  # these occur only in compiled code
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass
class RObject:
    kind: str
    """One of "vector", "complex", "list", "pairlist", "symbol" and "other"."""
    value: Any = None
    """An array, in which NA is NaN or None; a list of objects; a list of (name, object); or a symbol's name."""
    attributes: dict[str, RObject] = field(default_factory=dict)


class _Binary:
    """Reads the numbers and strings of the usual form, in this byte ``order``."""

    def __init__(self, data: bytes, order: str) -> None:
        self._stream, self._order = io.BytesIO(data), order

    def string(self, size: int) -> bytes:
        data = self._stream.read(size)
        if len(data) != size:
            raise ValueError("it ends too soon")
        return data

    def skip_raw(self, size: int) -> None:
        self.string(size)

    def integer(self) -> int:
        return int.from_bytes(self.string(4), "big" if self._order == ">" else "little", signed=True)

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self.string(4 * count), f"{self._order}i4")

    def reals(self, count: int) -> np.ndarray:
        """They are copied as integers, which keeps every bit, since the class integer64 hides its values in them."""
        return np.frombuffer(self.string(8 * count), f"{self._order}i8").astype(np.int64).view(float)


class _Text:
    """Reads those of ``save(ascii = TRUE)``, where each is one word."""

    def __init__(self, data: bytes) -> None:
        self._words = iter(data.split())

    def _word(self) -> bytes:
        word = next(self._words, None)
        if word is None:
            raise ValueError("it ends too soon")
        return word

    def string(self, size: int) -> bytes:
        return self._word().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1") if size else b""

    def skip_raw(self, size: int) -> None:
        for _ in range(size):
            self._word()

    def integer(self) -> int:
        word = self._word()
        return _MISSING_INTEGER if word == b"NA" else int(word)

    def integers(self, count: int) -> np.ndarray:
        return np.array([self.integer() for _ in range(count)], int)

    def reals(self, count: int) -> np.ndarray:
        words = (self._word().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words], float)


_Reading = Generator[Any, Any, Any]
"""Reads one object. It yields the reading of each object inside, and is sent the result."""


class _Parser:
    def __init__(self, source: _Binary | _Text) -> None:
        self._source, self._encoding = source, "utf-8"
        self._seen: list[RObject] = []
        version, _writer, _oldest_reader = source.integers(3)
        if version not in (2, 3):
            raise ValueError(f"it has the unknown version {version}")
        if version == 3:
            stated = source.string(source.integer()).decode()
            self._encoding = "utf-8" if stated in ("", "unknown", "ANSI_X3.4-1968") else codecs.lookup(stated).name

    def read(self) -> RObject:
        """Run the readings on a stack of our own, since R's objects nest deeper than Python's calls may."""
        stack, result = [self._object()], None
        while stack:
            try:
                stack.append(stack[-1].send(result))
                result = None
            except StopIteration as finished:
                stack.pop()
                result = finished.value
        assert result is not None
        return result

    def _remember(self, item: RObject) -> RObject:
        self._seen.append(item)
        return item

    def _length(self) -> int:
        length = self._source.integer()
        if length < 0:
            raise ValueError("a vector is too long")
        return length

    def _characters(self, flags: int) -> str | None:
        size = self._source.integer()
        encoding = "cp1252" if flags & _IS_LATIN1 else "utf-8" if flags & _IS_UTF8 else self._encoding
        return None if size < 0 else self._source.string(size).decode(encoding, errors="replace")

    def _strings(self) -> np.ndarray:
        return np.array([self._characters(self._source.integer()) for _ in range(self._length())], dtype=object)

    def _objects(self, count: int) -> _Reading:
        items = []
        for _ in range(count):
            items.append((yield self._object()))
        return items

    def _object(self, flags: int | None = None) -> _Reading:
        source = self._source
        flags = source.integer() if flags is None else flags
        code = flags & 0xFF
        if code in _CONSTANTS:
            return RObject("other")
        if code == _REFERENCE:
            return self._seen[(flags >> 8 or source.integer()) - 1]
        if code == _SYMBOL:
            return self._remember(RObject("symbol", self._characters(source.integer())))
        if code in _NAMED_ENVIRONMENTS:
            source.integer()
            self._strings()
            return self._remember(RObject("other"))
        if code == _ENVIRONMENT:
            source.integer()
            environment = self._remember(RObject("other"))
            yield self._objects(4)
            return environment
        if code in _LINKED:
            return (yield self._linked(flags))
        if code == _ALTREP:
            info, state, attributes = yield self._objects(3)
            return _expand(info.value[0][1].value, state, _named(attributes))
        item = yield self._content(flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = _named((yield self._object()))
        return item

    def _linked(self, flags: int) -> _Reading:
        """Read a chain of cells, each with any attributes, any name, a value and the next cell."""
        kind, entries = "pairlist" if flags & 0xFF == _PAIRLIST else "other", []
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                yield self._object()
            name = (yield self._object()).value if flags & _HAS_TAG else None
            entries.append((name, (yield self._object())))
            flags = self._source.integer()
        yield self._object(flags)
        return RObject(kind, entries)

    def _content(self, flags: int) -> _Reading:
        """Read an object whose attributes follow it."""
        source, code = self._source, flags & 0xFF
        if code in _INTEGERS:
            integers = source.integers(self._length())
            return RObject("vector", np.where(integers == _MISSING_INTEGER, np.nan, integers))
        if code == _REAL:
            return RObject("vector", source.reals(self._length()))
        if code == _STRINGS:
            return RObject("vector", self._strings())
        if code == _COMPLEX:
            return RObject("complex", source.reals(2 * self._length()))
        if code in (_LIST, _EXPRESSIONS):
            return RObject("list" if code == _LIST else "other", (yield self._objects(self._length())))
        item = RObject("other")
        if code in (_POINTER, _WEAK_REFERENCE):
            self._remember(item)
            yield self._objects(2 if code == _POINTER else 0)
        elif code in (*_BUILT_IN, _CHARACTERS):
            self._characters(flags)
        elif code == _RAW:
            source.skip_raw(self._length())
        elif code == _BYTECODE:
            source.integer()
            yield self._bytecode()
        elif code != _S4:
            raise ValueError(f"it holds an object of the unknown type {code}")
        return item

    def _bytecode(self) -> _Reading:
        """Pass over compiled code and its constants."""
        yield self._object()
        for _ in range(self._length()):
            code = self._source.integer()
            yield self._bytecode() if code == _BYTECODE else self._constant(code)

    def _constant(self, code: int) -> _Reading:
        source = self._source
        if code == _SHARED_CALL:
            source.integer()
            return
        if code == _NEW_SHARED_CALL:
            _, code = source.integers(2)
        if code not in (2, 6, *_CALLS_WITH_ATTRIBUTES):
            yield self._object()
            return
        yield self._objects(2 if code in _CALLS_WITH_ATTRIBUTES else 1)
        yield self._constant(source.integer())
        yield self._constant(source.integer())


def _named(pairlist: RObject) -> dict[str, RObject]:
    return dict(pairlist.value) if pairlist.kind == "pairlist" else {}


def _expand(form: str, state: RObject, attributes: dict[str, RObject]) -> RObject:
    """Expand one of the compact forms of a vector that R calls ALTREP."""
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.value
        if 8 * count > _MOST_BYTES:
            return RObject("other")
        return RObject("vector", first + step * np.arange(count), attributes)
    if not (form.startswith("wrap_") or form == "deferred_string"):
        return RObject("other")
    inner = state.value[0][1] if state.kind == "pairlist" else state.value[0]
    if form != "deferred_string" or inner.kind != "vector":
        return RObject(inner.kind, inner.value, attributes)
    texts = [None if np.isnan(number) else f"{number:.15g}" for number in inner.value]
    return RObject("vector", np.array(texts, dtype=object), attributes)


def _unpacked(raw: bytes) -> bytes:
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError('it is compressed with zstd; save it with compress = "gzip"')
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
    opener = next((opener for start, opener in openers.items() if raw.startswith(start)), None)
    if opener is None:
        return raw
    pieces: list[bytes] = []
    with opener(io.BytesIO(raw)) as stream:
        while piece := stream.read(_MOST_BYTES // 128):
            pieces.append(piece)
            if len(pieces) > 128:
                raise ValueError("it unpacks to more than 2 GB; save only the table")
    return b"".join(pieces)


def parse(raw: bytes) -> RObject:
    """Return the object of an rds file, or the pairlist of the objects in an rda file."""
    data = _unpacked(raw)
    if data.startswith(b"RD"):
        data = data.partition(b"\n")[2]
    form, _, data = data.partition(b"\n")
    if form.strip() not in (b"X", b"B", b"A"):
        raise ValueError("it does not begin as R's files do")
    return _Parser(_Text(data) if form.startswith(b"A") else _Binary(data, ">" if form == b"X" else "<")).read()
