"""The estimate of θ*, draws from its posterior, and predictions."""
