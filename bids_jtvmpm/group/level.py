"""The group level: gather what the participant level left."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path

from ..bids.index import Index
from ..derivatives.present_state import SUPERSEDED
from ..errors import Exit, InputError
from ..report.pages import AcquisitionEntry, read_entries
from ..settings import Settings
from .overview import write_group

log = logging.getLogger(__name__)


def _missing(
    bids_dir: Path, settings: Settings, entries: Sequence[AcquisitionEntry]
) -> list[AcquisitionEntry]:
    """Return an entry for each participant or session that is expected, but has no record.

    Only the names of the raw dataset's folders are read. Without it, those asked for are expected.
    """
    participants = settings.participant_label
    expected: list[dict[str, str]] = [{"sub": label} for label in participants]
    with contextlib.suppress(InputError):
        expected = Index(bids_dir, Settings(participant_label=participants)).folders()
    present = {
        (entry.entities["sub"], session)
        for entry in entries
        if entry.status != SUPERSEDED
        for session in (None, entry.entities.get("ses"))  # a session also stands for its owner
    }
    return [
        AcquisitionEntry(entities, "missing", qc={}, problems=[])
        for entities in expected
        if (entities["sub"], entities.get("ses")) not in present
    ]


def run_group(bids_dir: Path, output_dir: Path, settings: Settings) -> list[AcquisitionEntry]:
    """Write the group's tables and page, and return the acquisitions that they show."""
    participants, sessions = settings.participant_label, settings.session_label
    entries = read_entries(output_dir, bids_dir=bids_dir)
    entries += _missing(bids_dir, settings, entries)
    entries = [
        entry
        for entry in sorted(entries, key=lambda entry: entry.name)
        if (not participants or entry.entities["sub"] in participants)
        and (not sessions or entry.entities.get("ses") in sessions)
    ]
    superseded = [entry for entry in entries if entry.status == SUPERSEDED]
    entries = [entry for entry in entries if entry.status != SUPERSEDED]
    for entry in superseded:
        log.info("%s is left out. %s", entry.name, " ".join(entry.problems))
    if all(entry.status == "missing" for entry in entries):
        raise InputError(
            f"{output_dir}: holds no results for this selection. Run the participant level first.",
            code=Exit.NOTHING_SELECTED,
        )
    if not settings.dry_run:
        write_group(output_dir, entries, superseded)
    return entries
