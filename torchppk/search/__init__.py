"""The scan and the local optimiser. Nothing here knows a loss."""
