"""The user's function or program, made to answer one run at a time."""
