"""The group level: gather what the participant level left."""

import contextlib
from pathlib import Path

from ..bids.index import Index
from ..errors import Exit, InputError
from ..report.pages import AcquisitionEntry, read_entries
from ..settings import Settings
from .overview import write_group


def run_group(bids_dir: Path, output_dir: Path, settings: Settings) -> list[AcquisitionEntry]:
    """Write the group's tables and page, and return the acquisitions that they show."""
    wanted, sessions = settings.participant_label, settings.session_label
    entries = read_entries(output_dir)
    # Of the raw dataset, only the names of its folders are needed, and only to tell who is missing.
    expected: list[dict[str, str]] = [{"sub": label} for label in wanted]
    with contextlib.suppress(InputError):
        expected = Index(bids_dir, Settings(participant_label=wanted)).folders()
    present = {
        (entry.entities["sub"], ses)
        for entry in entries
        for ses in (None, entry.entities.get("ses"))
    }
    entries += [
        AcquisitionEntry(one, "missing", {}, [])
        for one in expected
        if (one["sub"], one.get("ses")) not in present
    ]
    entries = [
        entry
        for entry in sorted(entries, key=lambda entry: entry.name)
        if (not wanted or entry.entities["sub"] in wanted)
        and (not sessions or entry.entities.get("ses") in sessions)
    ]
    if all(entry.status == "missing" for entry in entries):
        raise InputError(
            f"{output_dir}: holds no results for this selection. Run the participant level first.",
            code=Exit.NOTHING_SELECTED,
        )
    if not settings.dry_run:
        write_group(output_dir, entries)
    return entries
