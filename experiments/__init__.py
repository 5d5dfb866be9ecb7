"""The paper's studies and the benchmarks. Run each from a checkout, as ``python -m experiments.NAME``."""
