"""BIDS out: names, sidecars, records and atomic writes."""
