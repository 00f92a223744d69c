"""What all compiled code shares: compiling, threads, interpolation and special functions."""
