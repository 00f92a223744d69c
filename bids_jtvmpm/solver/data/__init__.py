"""The data term: how well the parameters explain the echoes."""
