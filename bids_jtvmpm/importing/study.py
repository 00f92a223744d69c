"""Import a whole study, by a table of folder, participant and session."""

import dataclasses
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..bids.json_files import as_flag
from ..bids.tables import read_table
from ..derivatives.files import write_text
from ..errors import Exit, InputError, Problems
from ..grouping import grouped
from .progress import Progress
from .publishing import alone_in
from .session import Request, Show, import_session
from .sources.archives import as_folder
from .sources.folder import files_in
from .study_draft import as_stored, find_visits, is_listed, read_study, warn_of_joined, write_draft
from .writing import session_folder

log = logging.getLogger(__name__)

# Says of each session, by a hash of file names and sizes, which export it came from.
_IMPORTED = Path("code", "import-sources.tsv")


class _Row(NamedTuple):
    """A folder, from the source's root, and the request to import it."""

    folder: str
    request: Request

    @property
    def session(self) -> str:
        """Its folder in the dataset."""
        return str(session_folder(self.request.labels))


def _label(text: str, prefix: str) -> str | None:
    label = text.removeprefix(prefix)
    if text and not re.fullmatch("[A-Za-z0-9]+", label):
        raise ValueError(f"{text!r:.60} is no label. Use only letters and digits")
    return label or None


def _row(cells: dict[str, str], root: Path, study: Request) -> _Row:
    """Return one line of the table, or raise ValueError with what is wrong in it."""
    folder = Path(cells["folder"].replace("\\", "/"))
    if not folder.parts or folder.is_absolute() or ".." in folder.parts:
        raise ValueError("its folder must lie within the source. Give the path from there")
    numbers = re.findall(r"[^\s,;]+", cells.get("skip", "").removesuffix(".0"))
    join = as_flag(cells.get("join_studies") or "no")
    if not all(number.isdecimal() for number in numbers) or join is None:
        raise ValueError("give series numbers under skip, and yes or no under join_studies")
    request = dataclasses.replace(
        study,
        source=as_stored(root, folder),
        participant_label=_label(cells["participant"], "sub-"),
        session_label=_label(cells.get("session", ""), "ses-"),
        skip=tuple(map(int, numbers)),
        join_studies=join or study.join_studies,
    )
    return _Row(folder.as_posix(), request)


def _read_rows(table: Path, root: Path, study: Request) -> list[_Row]:
    """Return the rows that name a participant, or refuse the table with all of its faults."""
    problems, rows = Problems(), []
    for line, cells in read_study(table).rows:
        try:
            if cells["participant"]:
                rows.append(_row(cells, root, study))
        except ValueError as error:
            problems.add(f"{table}: line {line}: {error}.")
    for names in ([row.folder for row in rows], [row.session for row in rows]):
        for name, *others in grouped(names, str):
            if others:
                problems.add(
                    f"{table}: {name} has several rows. Give each its own folder and labels."
                )
    problems.raise_any()
    sessions = {row.session for row in rows}
    return [
        row._replace(request=dataclasses.replace(row.request, in_table=sessions)) for row in rows
    ]


def _fingerprint(row: _Row) -> str:
    """Return a hash of the names and sizes of a folder's files, and of how they are sorted."""
    source = row.request.source
    digest = hashlib.sha256(repr(row.request.instructions()).encode())
    for path in files_in(source) if source.is_dir() else [source]:
        if path.is_file():
            name = Path(row.folder, path.relative_to(source))
            digest.update(os.fsencode(f"{name} {path.stat().st_size}\n"))
    return digest.hexdigest()


def _remembered(bids_dir: Path) -> dict[str, str]:
    path = bids_dir / _IMPORTED
    rows = read_table(path, ("session", "sha256")).rows if path.exists() else []
    return {cells["session"]: cells["sha256"] for _, cells in rows}


def _remember(bids_dir: Path, session: str, fingerprint: str) -> None:
    with alone_in(bids_dir):
        known = {"session": "sha256"} | _remembered(bids_dir) | {session: fingerprint}
        write_text(bids_dir / _IMPORTED, "".join(f"{a}\t{b}\n" for a, b in known.items()))


def _import_row(row: _Row, show: Show, progress: Progress, cpus: int) -> str:
    """Import one session unless it is there, and return in a word or two what happened."""
    request, fingerprint = row.request, _fingerprint(row)
    known = _remembered(request.bids_dir).get(row.session) == fingerprint
    if known and (request.bids_dir / row.session).is_dir():
        return "already there"
    try:
        written = import_session(request, show, progress, cpus, needs_series=True)
    except InputError as error:
        if error.code != Exit.NOTHING_SELECTED:
            raise
        log.warning("%s", error)
        return "without scans for maps"
    if request.dry_run:
        return "ready"
    _remember(request.bids_dir, row.session, fingerprint)
    return "imported" if written else "already there"


def _import_rows(rows: Sequence[_Row], show: Show, progress: Progress, cpus: int) -> None:
    """Import every row that can be, and then refuse with the list of the others."""
    outcomes, refusals = [], {}
    for number, row in enumerate(rows, 1):
        log.info("Session %d of %d: %s as %s", number, len(rows), row.folder, row.session)
        try:
            outcomes.append(_import_row(row, show, progress, cpus))
        except (InputError, OSError) as error:
            for problem in getattr(error, "problems", [str(error)]):
                log.error("Error: %s", problem)
            outcomes.append("refused")
            refusals[row.folder] = getattr(error, "code", Exit.REFUSED)
    counts = [f"{len(same)} {same[0]}" for same in grouped(outcomes, str)]
    log.info("Summary: %s.", ", ".join(counts))
    if refusals:
        raise InputError(
            f"Not imported, for the reasons above: {', '.join(refusals)}. Mend each, and run the "
            "same command again. In the table, the columns session, skip and join_studies "
            "stand for the options of those names.",
            code=min(refusals.values()),
        )
    if set(outcomes) == {"without scans for maps"}:
        raise InputError("No folder holds scans that give a map.", code=Exit.NOTHING_SELECTED)


def _warn_of_gaps(root: Path, table: Path) -> None:
    """Name the visits that have no row of their own."""
    visits, rows = find_visits(root), [cells for _, cells in read_study(table).rows]
    if unlisted := [str(visit.folder) for visit in visits if not is_listed(visit, rows)]:
        log.warning("Not in the table: %s. --draft adds them.", ", ".join(unlisted))
    warn_of_joined(visits, rows)


def import_study(
    study: Request, table: Path, draft: bool, show: Show, progress: Progress, cpus: int
) -> None:
    """Import each row of the ``table``. With ``draft``, only add the rows that it lacks."""
    if study.participant_label or study.session_label or study.skip:
        raise InputError(
            "With --study, the table gives the labels and what to skip. Drop the other option.",
            code=Exit.USAGE,
        )
    if table.resolve().is_relative_to(study.bids_dir.resolve()):
        raise InputError(
            f"{table}: lies in the dataset, but the names of folders may tell who was scanned. "
            "Keep it elsewhere.",
            code=Exit.USAGE,
        )
    if not draft and not os.path.lexists(table):
        raise InputError(f"{table}: no such file. Add --draft to have it written.", code=Exit.USAGE)
    with tempfile.TemporaryDirectory(prefix="bids-jtvmpm-") as scratch:
        root = as_folder(study.source.absolute(), Path(scratch))
        if draft:
            write_draft(root, table, study.bids_dir)
            return
        rows = _read_rows(table, root, study)
        _warn_of_gaps(root, table)
        if not rows:
            raise InputError(f"{table}: no row names a participant.", code=Exit.NOTHING_SELECTED)
        _import_rows(rows, show, progress, cpus)
