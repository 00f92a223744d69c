"""Which records describe the dataset as it is now, and which a later run has overtaken.

No finished output is ever deleted for that. Its record stays complete, and notes under ``Since``
what has happened, so that the command which made it can take it up again.
"""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from ..bids.json_files import JsonObject
from ..bids.names import stem
from ..grouping import grouped

SUPERSEDED = "superseded"


def stands(record: JsonObject) -> bool:
    """Tell whether a record is complete, and nothing has been noted against it since."""
    return record.get("Status") == "complete" and "Since" not in record


def _echoes(record: JsonObject) -> set[str]:
    return {name for series in record["Parameters"]["series"] for name in series["images"]}


def replacements(records: Sequence[JsonObject]) -> dict[str, str]:
    """Return, by the name of each superseded acquisition, that of the one which replaces it.

    Where acquisitions share an echo, the one that was asked for last stands.
    """
    replaced = {}
    for own in grouped(filter(stands, records), lambda record: record["Entities"]["sub"]):
        user_of: dict[str, str] = {}
        for record in sorted(own, key=lambda record: record["Time"], reverse=True):
            name, echoes = stem(record["Entities"]), _echoes(record)
            if shared := echoes & user_of.keys():
                replaced[name] = user_of[min(shared)]
            else:
                user_of |= dict.fromkeys(echoes, name)
    return replaced


def present_states(records: Sequence[JsonObject]) -> list[tuple[str, list[str]]]:
    """Return the status of each record as things are now, and what is to say about it."""
    replaced = replacements(records)
    states = []
    for record in records:
        latest = record.get("Since", record)
        status, problems = latest["Status"], latest.get("Problems", [])
        if later := replaced.get(stem(record["Entities"])):
            status, problems = SUPERSEDED, [f"{later} was made later from the same images."]
        elif "Since" in record and status != SUPERSEDED:
            problems = [*problems, "The maps of an earlier run are still there, and do not count."]
        states.append((status, problems))
    return states


def has_lost_images(record: JsonObject, bids_dir: Path) -> bool:
    """Tell whether echoes of a complete record were renamed or removed within their session."""
    entities = record["Entities"]
    session = f"ses-{entities['ses']}" if "ses" in entities else ""
    folder = bids_dir / f"sub-{entities['sub']}" / session / "anat"
    return folder.is_dir() and not all(os.path.lexists(folder / name) for name in _echoes(record))


def is_unplanned(record: JsonObject, planned: Collection[str], sessions: Collection[str]) -> bool:
    """Tell whether a run looked at a record's session, and found no such acquisition in it."""
    looked_at = not sessions or record["Entities"].get("ses") in sessions
    return looked_at and stem(record["Entities"]) not in planned
