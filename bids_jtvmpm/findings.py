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
