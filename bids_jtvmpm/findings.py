"""What a finding is, and how grave."""

from typing import NamedTuple

LEVELS = ("fail", "warn", "note")


class Finding(NamedTuple):
    """``level`` is one of LEVELS; ``code`` is stable, for scripts."""

    level: str
    code: str
    finding: str
    cause: str = ""
    action: str = ""


def grade(value: float, warn: float, fail: float) -> str | None:
    """Return the level of the higher limit that a value exceeds, if any."""
    return "fail" if value > fail else "warn" if value > warn else None
