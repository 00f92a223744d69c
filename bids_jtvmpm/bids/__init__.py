"""BIDS file names, folders, sidecars and filters. Nothing here knows how MRI works."""
