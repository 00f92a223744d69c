"""The refit, which takes most of the prior's bias out of a regularised result."""
