"""Putting off SIGINT, SIGTERM and SIGHUP until the solvers have been stopped and the journal written."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

__all__ = ["Interrupts"]

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO = 0.2  # seconds in which a second signal is the first again, passed on by a shell or a launcher


class Interrupts:
    """In the ``with`` block a signal is only noted, and takes effect at its end. A second one cuts the block short.

    A signal that the user handles or ignores is left alone, and so are all of them outside the main thread.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._received_at = 0.0
        self._at_once = False
        self._pid = os.getpid()
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._before[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._restore()
        if self.received is None:
            return
        if self._before[self.received] == signal.SIG_DFL:
            signal.raise_signal(self.received)
        if kind is not KeyboardInterrupt:
            raise KeyboardInterrupt from None

    def _restore(self) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, _frame: object) -> None:
        if os.getpid() != self._pid:  # a pool has forked its workers, and this handler with them
            self._restore()
            signal.raise_signal(number)
        elif self.received is None:
            self.received, self._received_at = number, time.monotonic()
            if self._at_once:
                raise KeyboardInterrupt
        elif time.monotonic() > self._received_at + _ECHO:
            self.received = number
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """In this block the first signal raises too, which is the only way to stop the user's function."""
        self._at_once = True
        try:
            if self.received is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._at_once = False
