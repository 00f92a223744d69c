"""What a finding is, and how grave."""

from collections.abc import Iterator
from typing import NamedTuple

LEVELS = ("fail", "warn", "note")


class Finding(NamedTuple):
    """``level`` is one of LEVELS; ``code`` is stable, for scripts."""

    level: str
    code: str
    finding: str
    cause: str = ""
    action: str = ""


Checks = dict[str, Iterator[Finding]]  # generators of findings, by what each checks
