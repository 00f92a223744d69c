"""Import one session, from start to end."""

import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..bids.filters import TRANSMIT_SUFFIXES
from ..errors import Exit, InputError, Problems
from . import publishing
from .known_sequences import known_sequences
from .progress import Progress
from .rules import IN_DATASET, read_rules
from .scanned_series import BidsFile, ScannedSeries
from .sorting.session_series import Instructions, sort_session
from .sources.folder import read_source
from .writing import session_folder, write_session

log = logging.getLogger(__name__)

Show = Callable[[Sequence[ScannedSeries], Sequence[BidsFile]], None]
_MAX_CPUS = 4  # each holds an image in memory, and the disk soon sets the pace


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    source: Path
    bids_dir: Path
    participant_label: str | None = None
    session_label: str | None = None
    rules: Path | None = None
    skip: Collection[int] = ()
    dry_run: bool = False
    join_studies: bool = False
    in_table: Collection[str] = ()  # the folders of a study's sessions, from the dataset's root

    @property
    def labels(self) -> dict[str, str]:
        """The ``sub`` of the session, by default the next free number, and any ``ses``."""
        participant = self.participant_label or publishing.next_label(self.bids_dir)
        return {"sub": participant} | ({"ses": self.session_label} if self.session_label else {})

    @property
    def rules_file(self) -> Path:
        """Where the rules are, or would be."""
        return self.rules or self.bids_dir / IN_DATASET

    def instructions(self) -> Instructions:
        """Read the rules and the table of sequences."""
        has_rules = self.rules or os.path.lexists(self.rules_file)
        rules = read_rules(self.rules_file) if has_rules else {}
        return Instructions(rules, known_sequences(self.bids_dir), self.skip, self.join_studies)


def _sort(
    request: Request, series: Sequence[ScannedSeries], instructions: Instructions, show: Show
) -> list[BidsFile]:
    """Sort the series and show the result. Any refusal comes after, so the table explains it."""
    problems = Problems()
    path = request.rules_file
    files = sort_session(series, instructions, problems)
    show(series, files)
    if any("the rules" in problem for problem in problems.found):
        problems.add(f"The rules are one JSON object in {path}, and serve the whole study.")
    problems.raise_any()
    if not files:
        raise InputError(
            f"{request.source}: no series is one that we import, for the reasons in the table. If "
            f'one should be, give its "Kind" or its "Set" in {path}.',
            code=Exit.NOTHING_SELECTED,
        )
    return files


def _lacks_b1(files: Sequence[BidsFile]) -> bool:
    """Tell whether the files would give an R1 map, but none of them maps the transmit field."""
    plain = [file for file in files if file.folder == "anat" and file.entities.get("mt") != "on"]
    excitations = {file.entities["flip"] for file in plain if "flip" in file.entities}
    return len(excitations) > 1 and not any(file.suffix in TRANSMIT_SUFFIXES for file in files)


def _write(
    request: Request,
    files: Sequence[BidsFile],
    labels: dict[str, str],
    cpus: int,
    progress: Progress,
) -> bool:
    """Write the session into a staging folder, and publish it; False if the dataset holds it."""
    root = request.bids_dir
    session = session_folder(labels)
    with publishing.staging(root) as staged:
        write_session(files, labels, staged / session, cpus, progress)
        earlier = publishing.earlier_import(staged / session, root)
        if earlier and not request.participant_label:
            log.info("These scans are already in %s. Nothing was written.", earlier)
            return False
        if earlier and request.in_table and str(earlier.relative_to(root)) not in request.in_table:
            raise InputError(
                f"{request.source}: its scans are in the dataset already, as {earlier}. Give its "
                "row those labels, or no participant. To give it other labels, delete that folder "
                "and its row of participants.tsv first."
            )
        if not publishing.publish(staged, root, labels, request.rules):
            log.info("These scans are already in %s. Nothing was written.", root / session)
            return False
    if earlier:
        log.warning("The same scans were imported before, as %s.", earlier)
    log.info("Wrote %d images to %s.", len(files), root / session)
    log.info("Names, IDs and dates were left out, but the images may show the face.")
    return True


def import_session(
    request: Request, show: Show, progress: Progress, cpus: int, needs_series: bool = False
) -> bool:
    """Read, sort and write a session, or refuse. Return whether anything was written.

    ``show`` gets the sorting before any writing. With ``needs_series``, calibration scans alone
    count as nothing to import.
    """
    cpus, labels = min(cpus, _MAX_CPUS), request.labels
    try:
        publishing.check_destination(request.source, request.bids_dir, labels)
        with (
            tempfile.TemporaryDirectory(prefix="bids-jtvmpm-") as scratch,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module="pydicom")  # of every lapse from the standard
            source, instructions = request.source.absolute(), request.instructions()
            series = read_source(source, Path(scratch), instructions.of_no_use, cpus, progress)
            files = _sort(request, series, instructions, show)
            if all(file.folder != "anat" for file in files):
                text = f"{source}: holds calibration scans, but no series that gives a map."
                if needs_series:
                    raise InputError(text, code=Exit.NOTHING_SELECTED)
                log.warning("%s", text)
            elif _lacks_b1(files):
                log.warning(
                    "%s: gives no B1 scan, so R1 and MTsat cannot be corrected for the transmit "
                    "field. If one was acquired, look for it in the table, or export it too.",
                    source,
                )
            if not request.dry_run:
                return _write(request, files, labels, cpus, progress)
            folder = request.bids_dir / session_folder(labels)
            log.info("Would write %d images to %s.", len(files), folder)
            return False
    except OSError as error:
        raise InputError(
            f"{error.filename or request.bids_dir}: cannot be written ({error.strerror}). Check "
            "the rights and the free space there.",
            code=Exit.CANNOT_WRITE,
        ) from None
