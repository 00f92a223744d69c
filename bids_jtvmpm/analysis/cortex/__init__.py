"""The anatomy that FreeSurfer or sMRIPrep found: register it, and sample its cortex."""
