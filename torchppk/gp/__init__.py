"""The discrepancy's Gaussian process: kernels, projection, solvers and hyperparameters."""
