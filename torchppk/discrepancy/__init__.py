"""The Gaussian process for the discrepancy: solvers, smoother, hyperparameters and the posterior of reality."""
