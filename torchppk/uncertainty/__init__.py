"""Standard errors, draws of θ*, bands and the Bayesian form."""
