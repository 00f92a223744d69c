"""The first stage: from echoes and calibration scans to the maps of one acquisition."""
