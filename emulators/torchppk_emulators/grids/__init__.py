"""The grid that a curve or a field is given on, and values between its points."""
