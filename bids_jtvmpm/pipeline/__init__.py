"""One acquisition from its images to its results; ``process`` reads like a methods section."""
