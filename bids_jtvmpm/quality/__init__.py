"""Measure how far a scan can be trusted, and judge it."""
