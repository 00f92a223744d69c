"""Grids, volumes and boxes; resampling and registration; the bridge to ITK."""
