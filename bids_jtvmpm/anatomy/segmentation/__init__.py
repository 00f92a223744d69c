"""The brain mask and the tissues, from the maps and the built-in template."""
