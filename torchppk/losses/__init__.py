"""One method a file. A loss is a formula: evaluating or searching it never changes it."""
