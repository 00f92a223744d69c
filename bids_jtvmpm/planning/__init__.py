"""From the names and sidecars of a dataset to a checked plan for each acquisition."""
