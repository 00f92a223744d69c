"""The transmit and receive fields."""
