"""Decide what each series of a session is, and which BIDS files it becomes."""
