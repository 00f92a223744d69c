"""Signal equations, and their inversion to tissue parameters and transmit fields."""
