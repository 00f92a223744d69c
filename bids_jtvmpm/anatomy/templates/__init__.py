"""Templates and atlases: their files, and registration to them."""
