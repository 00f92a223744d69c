"""Which records describe the dataset as it is now, and which a later run has overtaken.

No finished output is deleted for that. Its record stays complete, and a later command notes in it:

| The later command | Notes | The maps count |
|---|---|---|
| Asks for the same | ``Time``, and any ``Doubts`` anew; it clears ``Since`` | Again |
| Is refused, without ``--overwrite`` and not for its options | ``Doubts`` | Yes, marked |
| Sets out to replace them, and does not finish | ``Since`` with its status, and ``Time`` | No |
| Finds their images gone, or leaves out such an attempt | ``Since``: superseded | No |
| Makes another acquisition from their images | Nothing; the later ``Time`` tells | No |
"""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..bids.json_files import JsonObject
from ..bids.names import stem
from ..grouping import grouped

SUPERSEDED = "superseded"


class State(NamedTuple):
    """A record's status as things are now, why it has no maps, or what speaks against them."""

    status: str
    remarks: list[str]


def latest(record: JsonObject) -> JsonObject:
    """Return the part of a record whose ``Status`` and ``Problems`` tell of the latest attempt."""
    return record.get("Since", record)


def _echoes(record: JsonObject) -> set[str]:
    return {name for series in record["Parameters"]["series"] for name in series["images"]}


def _once_complete(records: Sequence[JsonObject]) -> list[JsonObject]:
    """Return the records that know their echoes, and have not been noted as superseded."""
    return [
        record
        for record in records
        if record["Status"] == "complete" and latest(record)["Status"] != SUPERSEDED
    ]


def replacements(records: Sequence[JsonObject]) -> dict[str, str]:
    """Return, by the name of each superseded acquisition, that of the one which replaces it.

    Where acquisitions share an echo, the one that was asked for last stands.
    """
    replaced = {}
    for own in grouped(_once_complete(records), lambda record: record["Entities"]["sub"]):
        user_of: dict[str, str] = {}
        for record in sorted(own, key=lambda record: record["Time"], reverse=True):
            name, echoes = stem(record["Entities"]), _echoes(record)
            if shared := echoes & user_of.keys():
                replaced[name] = user_of[min(shared)]
            else:
                user_of |= dict.fromkeys(echoes, name)
    return replaced


def _raw_folder(record: JsonObject, bids_dir: Path) -> Path:
    entities = record["Entities"]
    session = f"ses-{entities['ses']}" if "ses" in entities else ""
    return bids_dir / f"sub-{entities['sub']}" / session / "anat"


def _contents(record: JsonObject) -> frozenset[str]:
    """Return the hashes of a record's echoes, which a renamed file keeps."""
    return frozenset(record["Inputs"][name]["SHA256"] for name in _echoes(record))


def _renamed(records: Sequence[JsonObject], bids_dir: Path) -> dict[str, str]:
    """Return, by its old name, the new one of an acquisition whose folder was renamed.

    A folder that is only gone changes nothing, since raw data may be archived.
    """
    complete = [record for record in records if latest(record)["Status"] == "complete"]
    present = {_contents(one): one for one in complete if _raw_folder(one, bids_dir).is_dir()}
    new_names = {}
    for record in complete:
        twin = present.get(_contents(record))
        if twin and twin["Time"] > record["Time"] and not _raw_folder(record, bids_dir).is_dir():
            new_names[stem(record["Entities"])] = stem(twin["Entities"])
    return new_names


def _noted_state(record: JsonObject) -> State:
    status, problems = latest(record)["Status"], latest(record).get("Problems", [])
    if status == "complete":
        return State(status, record.get("Doubts", []))
    if "Since" in record and status != SUPERSEDED:
        problems = [*problems, "The maps of an earlier run are still there, and do not count."]
    return State(status, problems)


def present_states(records: Sequence[JsonObject], bids_dir: Path | None = None) -> list[State]:
    """Return the state of each record. With ``bids_dir``, renamed folders are noticed too."""
    replaced = replacements(records) | (_renamed(records, bids_dir) if bids_dir else {})
    return [
        State(SUPERSEDED, [f"{later} was made later from the same images."])
        if (later := replaced.get(stem(record["Entities"])))
        else _noted_state(record)
        for record in records
    ]


def reason_to_retire(
    record: JsonObject, bids_dir: Path, planned: Collection[str], sessions: Collection[str]
) -> str:
    """Say why a record no longer describes a dataset in which a run found ``planned``, or "".

    ``sessions`` are those that the run looked at, or none for all. Finished work may only be
    filtered out this time, so it is retired only if its images are gone.
    """
    entities, attempt = record["Entities"], latest(record)
    looked_at = not sessions or entities.get("ses") in sessions
    if not looked_at or stem(entities) in planned or attempt["Status"] == SUPERSEDED:
        return ""
    if attempt["Status"] != "complete":
        return f"A later command did not select it. Before that, it was {attempt['Status']}."
    folder = _raw_folder(record, bids_dir)
    if folder.is_dir() and not all(os.path.lexists(folder / name) for name in _echoes(record)):
        return "Some of its images are no longer in the dataset."
    return ""
