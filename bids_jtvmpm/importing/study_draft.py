"""Find the visits in a study's folder, and draft the table that labels them."""

import contextlib
import itertools
import logging
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from ..bids.json_files import as_flag, read_object
from ..bids.listing import listing
from ..bids.tables import Table, read_table
from ..derivatives.files import write_text
from ..derivatives.folder import cannot_write
from ..errors import Exit, InputError
from ..grouping import grouped
from .headers import PERSON
from .publishing import next_label
from .sources import dicom
from .sources.archives import is_archive
from .sources.hmri import flattened

log = logging.getLogger(__name__)

COLUMNS = ("folder", "participant", "session", "skip", "join_studies")
_NO_ID = re.compile(r"(anon\D*|unknown|none|n/?a|patient|[0x\W_]*)", re.IGNORECASE)  # as anonymised
_LOOKED_AT = 20  # files of a folder, among which one should have a header


class Visit(NamedTuple):
    """A folder or archive from the study's root, whose it is, and when it was scanned.

    The last two are empty where no header tells. They only order and group the draft's rows.
    """

    folder: Path
    person: str
    date: str


def read_study(path: Path) -> Table:
    """Return the table of a study's visits."""
    return read_table(path, COLUMNS[:2], COLUMNS[2:])


def _entries(folder: Path) -> list[Path]:
    """Return the subfolders and archives of a folder."""
    paths = [folder / name for name in listing(folder) if name != "__MACOSX"]
    return [path for path in paths if path.is_dir() or is_archive(path)]


def _headers(folder: Path) -> Iterator[dict[str, str]]:
    """Yield the fields of the first few files in a folder that are DICOM or a sidecar."""
    paths = (Path(top, name) for top, _, names in os.walk(folder) for name in sorted(names))
    for path in itertools.islice(paths, _LOOKED_AT):
        with contextlib.suppress(InputError, OSError, dicom.DamagedError):
            if path.suffix == ".json":
                fields = {
                    key: str(value).strip() for key, value in flattened([read_object(path)]).items()
                }
            else:
                fields = file.fields if path.is_file() and (file := dicom.index_file(path)) else {}
            if "SeriesNumber" in fields:
                yield fields


def _visit(path: Path, root: Path) -> Visit:
    fields = next(_headers(path), {})
    has_id = not _NO_ID.fullmatch(fields.get("PatientID", ""))
    person = " ".join(fields.get(key, "") for key in PERSON) if has_id else ""
    return Visit(path.relative_to(root), person, fields.get("StudyDate", ""))


def _are_visits(folders: Sequence[Path]) -> bool:
    """Tell visits from the series of one: they differ in date, or use the same series numbers."""
    headers = [list(_headers(folder)) for folder in folders]
    dates = {own[0].get("StudyDate") for own in headers if own} - {None}
    if dates:
        return len(dates) > 1
    numbers = [number for own in headers for number in {one["SeriesNumber"] for one in own}]
    return len(set(numbers)) < len(numbers)


def _without_wrappers(root: Path) -> Path:
    """Step into the one folder that an archive often puts around a study.

    What lies in that are people or visits, and not the series of one visit.
    """
    entries = _entries(root)
    inner = _entries(entries[0]) if len(entries) == 1 and entries[0].is_dir() else []
    people = {_visit(one, root).person for one in inner} - {""}
    unknown_people = not people and (_are_visits(inner) or any(map(is_archive, inner)))
    is_wrapper = len(people) > 1 or unknown_people or len(inner) == 1
    return _without_wrappers(entries[0]) if is_wrapper else root


def find_visits(folder: Path, root: Path | None = None) -> list[Visit]:
    """Return each subfolder or archive, or where one holds several visits, each of those.

    ``root`` is that of the study, if the folder lies within it.
    """
    visits, root = [], root or folder
    for entry in _entries(_without_wrappers(folder)):
        inner = _entries(entry) if entry.is_dir() else []
        own = [_visit(one, root) for one in inner]
        if len({visit.person for visit in own} - {""}) > 1:  # a folder of patients, or of controls
            visits += find_visits(entry, root)
        elif _are_visits(inner):
            visits += [visit._replace(person=visit.person or str(entry)) for visit in own]
        else:
            visits.append(_visit(entry, root))
    return visits


def _composed(folder: str) -> Path:
    return Path(unicodedata.normalize("NFC", folder.replace("\\", "/")))


def as_stored(root: Path, folder: Path) -> Path:
    """Return a folder as it is spelt on the disk: macOS stores an accent apart from its letter."""
    forms: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")
    spellings = [root / unicodedata.normalize(form, str(folder)) for form in forms]
    return next(filter(os.path.lexists, [root / folder, *spellings]), root / folder)


def is_listed(visit: Visit, rows: Sequence[dict[str, str]]) -> bool:
    """Tell whether a row of the table names a visit's folder, or one above or below it."""
    own, folders = _composed(str(visit.folder)), [_composed(row["folder"]) for row in rows]
    return any(own.is_relative_to(one) or one.is_relative_to(own) for one in folders if one.parts)


def warn_of_joined(visits: Sequence[Visit], rows: Sequence[dict[str, str]]) -> None:
    """Name each row whose folder has come to hold several visits."""
    for row in rows:
        held = [str(visit.folder) for visit in visits if is_listed(visit, [row])]
        if len(held) > 1 and row["participant"] and not as_flag(row.get("join_studies")):
            log.warning(
                "%s holds several visits: %s. Replace its row by one for each, with a session.",
                row["folder"],
                ", ".join(held),
            )


def _numbers(labels: Sequence[str], prefix: str) -> list[int]:
    return [int(text) for label in labels if (text := label.removeprefix(prefix)).isdecimal()]


def _new_rows(
    visits: Sequence[Visit], rows: Sequence[dict[str, str]], first_free: int
) -> Iterator[dict[str, str]]:
    """Yield a row for each visit that has none. People and their visits are numbered in order.

    Labels keep their prefix, without which a spreadsheet would drop their leading zeros.
    """
    people = grouped(visits, lambda visit: visit.person or visit.folder)
    with_sessions = any(row.get("session") for row in rows) if rows else len(people) < len(visits)
    taken = _numbers([row["participant"] for row in rows], "sub-")
    free = itertools.count(max([first_free - 1, *taken]) + 1)
    for own in people:
        known = [
            row for row in rows if row["participant"] and any(is_listed(v, [row]) for v in own)
        ]
        new = sorted((v for v in own if not is_listed(v, rows)), key=lambda v: (v.date, v.folder))
        if not new:
            continue
        if len(own) > 1:
            log.info("Taken for one person: %s.", ", ".join(str(visit.folder) for visit in own))
        participant = known[0]["participant"] if known else f"sub-{next(free):02}"
        last = max([len(known), *_numbers([row.get("session", "") for row in known], "ses-")])
        for number, visit in enumerate(new, last + 1):
            session = f"ses-{number:02}" if with_sessions or len(own) > 1 else ""
            yield {
                "folder": visit.folder.as_posix(),
                "participant": participant,
                "session": session,
            }


def write_draft(root: Path, table: Path, bids_dir: Path) -> None:
    """Write the table, with the rows that it had and one for each further visit."""
    if table.resolve().is_relative_to(root.resolve()):
        raise InputError(
            f"{table}: lies in the source, which is only read. Put it elsewhere.", code=Exit.USAGE
        )
    rows = [cells for _, cells in read_study(table).rows] if table.exists() else []
    visits = find_visits(root)
    for visit in visits:
        if any(unicodedata.category(letter) == "Cs" for letter in str(visit.folder)):
            raise InputError(f"{root / visit.folder}: its name is no UTF-8 text. Rename it.")
    warn_of_joined(visits, rows)
    new = list(_new_rows(visits, rows, int(next_label(bids_dir))))
    if not rows and not new:
        raise InputError(
            f"{root}: has no subfolder. Import a single session without --study.",
            code=Exit.NOTHING_SELECTED,
        )
    if new:
        try:
            if not table.exists():
                write_text(table, "\t".join(COLUMNS) + "\n")
            listed = read_study(table)
            if "session" not in listed.columns and any(row["session"] for row in new):
                raise InputError(f"{table}: someone has several visits. Add a column session.")
            listed.append(new)
        except OSError as error:
            raise cannot_write(table, error) from None
    log.info("Added %d row(s) to %s. Check them, and run again without --draft.", len(new), table)
