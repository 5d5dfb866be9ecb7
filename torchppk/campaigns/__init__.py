"""Expensive simulators: designs, a journal of runs, and where to run next."""
