"""The command line. Nothing heavy is imported until the arguments have been accepted."""

from __future__ import annotations

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse

__all__ = ["main"]

_INTERRUPTED = 130  # as a shell reports SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        _run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        print(f"torchppk: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchppk: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _run(arguments: Namespace) -> None:
    with warnings.catch_warnings():
        from torchppk_emulators import CalibrationWarning

        warnings.simplefilter("ignore", CalibrationWarning)  # each command prints its own, once
        import_module(f".{arguments.command}", __name__).run(arguments)
