"""The problem, its least-squares point, and the discrepancy and the noise that are fitted to the residuals there."""
