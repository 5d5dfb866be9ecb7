"""The noise of the measurements: what the user says of it, and its covariance."""
