"""Grids, volumes, resampling and registration."""
