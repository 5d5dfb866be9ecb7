"""The recipe from a model to θ̂ and a prediction: search, the rule for bounds and finer quadrature."""
