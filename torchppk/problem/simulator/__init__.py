"""Users' simulators, as batched functions with first and second derivatives."""
