"""An emulator from the plain data that it was saved as. docs/file-formats.md lists the fields."""

from .emulator import GPEmulator
from .shared.archive import Archive
from .tables.columns import Columns

__all__ = ["restore_emulator"]


def restore_emulator(record: Archive) -> GPEmulator:
    """The inverse of :meth:`GPEmulator.record`. Version 1 has ``names`` in place of ``columns``, and no grid."""
    columns = Columns.restore(record["columns"]) if "columns" in record else None
    return GPEmulator(**{**record, "columns": columns})
