"""The spatial prior, and how the parameters are improved under it."""
