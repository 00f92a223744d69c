"""Add a session to a BIDS dataset, whole or not at all, and overwrite nothing."""

import contextlib
import fcntl
import filecmp
import json
import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from ..bids.json_files import read_object
from ..bids.listing import labels as labels_in
from ..bids.tables import label_in, read_table
from ..errors import Exit, InputError
from ..planning.series.scaling import IMAGE_SCALE
from ..version import __version__
from .rules import IN_DATASET, KEYS
from .writing import session_folder

log = logging.getLogger(__name__)

_DESCRIPTION = "dataset_description.json"
_GZIP_TRAILER = 8  # bytes
_README = """\
Quantitative MRI scans, converted to BIDS by bids-jtvmpm-import.

Names, IDs, dates and the free text of the scanner's headers were left out. The images are not
defaced: they may show faces.
"""


def check_destination(source: Path, root: Path, labels: Mapping[str, str]) -> None:
    """Refuse a folder that is no place for this session."""
    if root.resolve().is_relative_to(source.resolve()):
        raise InputError(
            f"{root}: lies in the source, which is only read. Choose a folder outside it.",
            code=Exit.USAGE,
        )
    if (root / _DESCRIPTION).exists():
        if read_object(root / _DESCRIPTION).get("DatasetType") == "derivative":
            raise InputError(f"{root}: holds derivatives. Give the folder of the raw dataset.")
    elif root.exists():
        allowed = ("code", "sourcedata", "derivatives", "README", "LICENSE", "CHANGES", ".")
        if not root.is_dir() or any(not name.startswith(allowed) for name in os.listdir(root)):
            raise InputError(
                f"{root}: is not empty, and has no {_DESCRIPTION}. Give a BIDS dataset or a new "
                "folder.",
                code=Exit.CANNOT_WRITE,
            )
    participant = root / f"sub-{labels.get('sub')}"
    if "ses" in labels and any((participant / name).exists() for name in ("anat", "fmap")):
        raise InputError(
            f"{participant}: has images outside any session, which BIDS cannot mix with sessions. "
            "Import both visits with --session-label."
        )
    if "ses" not in labels and any(participant.glob("ses-*")):
        raise InputError(f"{participant}: has sessions. Name this one with --session-label.")


def next_label(root: Path) -> str:
    """Return the number after the highest that labels a participant."""
    labels = (path.name.removeprefix("sub-") for path in root.glob("sub-*"))
    highest = max((int(label) for label in labels if label.isdecimal()), default=0)
    return f"{highest + 1:02}"


@contextlib.contextmanager
def staging(root: Path) -> Iterator[Path]:
    """Yield a hidden folder in the dataset, from which a rename can publish."""
    root_is_new = not root.exists()
    folder = root / f".import-{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        if root_is_new:
            with contextlib.suppress(OSError):  # it stays unless it is empty
                root.rmdir()


def _checksum(path: Path) -> bytes:
    """Return the end of a gzip file: the checksum and the length of its content."""
    with path.open("rb") as stream:
        stream.seek(-_GZIP_TRAILER, os.SEEK_END)
        return stream.read()


def earlier_import(staged: Path, root: Path) -> Path | None:
    """Return the folder of a session that already holds the first staged image."""
    first = min(staged.glob("*/*.nii.gz"))
    pattern = f"{first.parent.name}/*_{first.name.rpartition('_')[2]}"
    for path in sorted([*root.glob(f"sub-*/{pattern}"), *root.glob(f"sub-*/ses-*/{pattern}")]):
        with contextlib.suppress(OSError):  # such as a link whose content is elsewhere
            if _checksum(path) == _checksum(first):
                return path.parents[1]
    return None


def _create(path: Path, content: bytes, staged: Path) -> None:
    """Write a file unless it exists. It is renamed into place, so nobody sees a part of it."""
    if not os.path.lexists(path):
        path.parent.mkdir(exist_ok=True)
        (staged / "partial").write_bytes(content)
        (staged / "partial").rename(path)


def _list_participant(path: Path, participant: str) -> None:
    """Add a participant's row if the table lacks it. One that we do not understand is left."""
    label = participant.removeprefix("sub-")
    everyone = [*labels_in(path.parent, "sub"), label]
    try:
        table = read_table(path, ["participant_id"])
        for line, row in table.rows:
            if not re.fullmatch(r"[\w+.-]*", row["participant_id"]):
                raise InputError(f"{path}: line {line} has no label under participant_id.")
        if all(label_in(row["participant_id"], "sub", everyone) != label for _, row in table.rows):
            table.append([{"participant_id": participant}], missing="n/a")
    except InputError as error:
        log.warning("%s It is left as it is, so add %s to it yourself.", error, participant)


def _start_dataset(root: Path, staged: Path) -> None:
    """Write the description, the table of participants and the README of a new dataset."""
    description = {
        "Name": "Quantitative MRI",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": "bids-jtvmpm-import", "Version": __version__}],
    }
    _create(root / _DESCRIPTION, f"{json.dumps(description, indent=2)}\n".encode(), staged)
    _create(root / "participants.tsv", b"participant_id\n", staged)
    if not any(root.glob("README*")):
        _create(root / "README", _README.encode(), staged)


@contextlib.contextmanager
def alone_in(root: Path) -> Iterator[None]:
    """Lock the dataset, so that imports which run at once publish one after the other."""
    handle = os.open(root, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _is_there(new: Path, old: Path) -> bool:
    """Tell whether the dataset holds a file. Its sidecars may have fewer keys, or other words."""
    if not old.is_file():
        return False
    if new.suffix != ".json":
        return filecmp.cmp(new, old, shallow=False)
    ours, theirs = read_object(new), read_object(old)
    return all(ours.get(key) == theirs.get(key) for key in (*KEYS, IMAGE_SCALE))


def publish(staged: Path, root: Path, labels: Mapping[str, str], rules: Path | None) -> bool:
    """Move a session from the staging folder into the dataset; False if it is already there."""
    session = session_folder(labels)
    participant = session.parts[0]
    with alone_in(root):
        if (root / session).exists() and any((root / session).iterdir()):
            files = [path.relative_to(staged) for path in (staged / session).glob("*/*")]
            if all(_is_there(staged / name, root / name) for name in files):
                return False
            raise InputError(
                f"{root / session}: exists with other content, and nothing is overwritten. Give "
                "another --participant-label or --session-label, or remove that folder.",
                code=Exit.CANNOT_WRITE,
            )
        if not (root / _DESCRIPTION).exists():
            _start_dataset(root, staged)
        if rules:
            _create(root / IN_DATASET, rules.read_bytes(), staged)
        moved = session if (root / participant).exists() else participant
        if (root / "participants.tsv").exists():
            _list_participant(root / "participants.tsv", participant)
        (staged / moved).rename(root / moved)
    return True
