"""BIDS in: discovery, sidecars, checks and image loading."""
