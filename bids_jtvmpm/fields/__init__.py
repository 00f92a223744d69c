"""The transmit and receive fields, from their calibration scans."""
