"""Calling the user's code: its conventions, its derivatives, and the rows that it needs."""
