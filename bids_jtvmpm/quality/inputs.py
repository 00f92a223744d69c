"""Findings about the files and their metadata."""

from collections.abc import Iterator

from ..findings import Finding
from ..planning.plan import Acquisition


def input_findings(plan: Acquisition) -> Iterator[Finding]:
    """Yield what discovery remarked on, and the maps that the data cannot give."""
    yield from plan.notes
    for name, reason_text in plan.missing_maps().items():
        yield Finding("note", "map_missing", f"No {name} map: it {reason_text}.")
