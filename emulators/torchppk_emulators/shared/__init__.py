"""What calibration and emulation both need: array checks, names, the archive, chunking and a minimiser."""


class CalibrationWarning(UserWarning):
    """A result that was computed but should be doubted. Every warning of the library has this category."""
