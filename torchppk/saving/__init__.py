"""Fits as plain data and back. docs/file-formats.md lists the fields."""
