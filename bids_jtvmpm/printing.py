"""Text from files, made safe to print."""


def printable(text: object) -> str:
    """Return text with its control characters spelt out, so that a terminal obeys none."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
