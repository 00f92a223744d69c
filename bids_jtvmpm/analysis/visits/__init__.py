"""Analyse the visits of one person together, in a space that lies midway between them."""
