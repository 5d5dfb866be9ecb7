"""Parameters that differ from specimen to specimen: a nonlinear mixed-effects form of the calibration problem."""
