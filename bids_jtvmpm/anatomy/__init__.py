"""Registration, brain mask, tissues and templates."""
