"""The calibration losses, and the search that minimises any of them."""
