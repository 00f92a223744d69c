"""Which images form a series, and which series may be fitted together."""
