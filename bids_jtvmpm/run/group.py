"""The group level: gather what the participant level left."""

import contextlib
from pathlib import Path

from ..dataset.index import Index
from ..errors import Exit, InputError
from ..report.group import write_group
from ..report.pages import Entry, read_entries
from ..settings import Settings
from .worker import Outcome


def run_group(bids_dir: Path, output_dir: Path, settings: Settings) -> list[Outcome]:
    """Write the group's tables and page, and return one outcome per acquisition."""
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
        Entry(one, "missing", {}, [])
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
    return [
        Outcome(entry.name, "done", entry.status, tuple(f"warn: {t}" for t in entry.outdated))
        if entry.qc
        else Outcome(entry.name, entry.status)
        for entry in entries
    ]
