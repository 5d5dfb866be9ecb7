"""An emulator from the plain data that it was saved as. docs/file-formats.md lists the fields."""

from .emulator import GPEmulator
from .shared.archive import Archive

__all__ = ["restore_emulator"]


def restore_emulator(record: Archive) -> GPEmulator:
    """The inverse of :meth:`GPEmulator.record`."""
    return GPEmulator(**record)
