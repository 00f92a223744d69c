"""What the index knows of one session."""

from dataclasses import dataclass, field
from pathlib import Path

from .plan import EchoSeries
from .sidecars import Scan


@dataclass(frozen=True)
class Session:
    """The ``sub`` and ``ses`` of a folder in the dataset at ``root``, and its selected images.

    ``runs`` are those of all its series, selected or not.
    """

    root: Path
    entities: dict[str, str]
    scans: list[Scan] = field(default_factory=list)
    runs: set[str | None] = field(default_factory=set)

    def of(self, *series: EchoSeries) -> list[Scan]:
        """Return the images of these series, in their order."""
        by_path = {scan.path: scan for scan in self.scans}
        return [by_path[path] for one in series for path in one.images]
