"""Measure and judge the quality of the echoes, the fit and the maps."""
