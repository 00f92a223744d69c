"""Which B1, B0 and receive scans serve an acquisition."""
