"""What the data say about reality, and so about θ*: errors, intervals, bands and diagnostics."""
