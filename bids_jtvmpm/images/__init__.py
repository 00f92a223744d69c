"""NIfTI images in and out."""
