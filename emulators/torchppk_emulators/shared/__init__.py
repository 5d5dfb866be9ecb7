"""What calibration and emulation both need: array checks, names, the archive, chunking and a minimiser."""
