"""Noise level, transmit field and receive field."""
