"""The demo dataset: a head-like phantom with known maps."""
