"""The Gaussian process for the discrepancy: solvers, hyperparameters, the noise's form, and reality's posterior."""
