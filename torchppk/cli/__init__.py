"""The command line. Nothing heavy is imported until the arguments have been accepted."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    command = import_module(f".{arguments.command}", __name__)
    from torchppk_emulators import CalibrationWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # each command prints its own, once
            command.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        print(f"torchppk: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchppk: interrupted", file=sys.stderr)
        return 130
    return 0
