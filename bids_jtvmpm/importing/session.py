"""Import one session, from start to end."""

import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import Exit, InputError, Problems
from . import publishing
from .progress import Progress
from .rules import IN_DATASET, read_rules
from .scanned_series import BidsFile, ScannedSeries
from .sorting.session_series import sort_session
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


def _sort(request: Request, series: Sequence[ScannedSeries], show: Show) -> list[BidsFile]:
    """Sort the series and show the result. Any refusal comes after, so the table explains it."""
    problems = Problems()
    path = request.rules or request.bids_dir / IN_DATASET
    rules = read_rules(path) if request.rules or os.path.lexists(path) else {}
    files = sort_session(series, rules, request.skip, problems)
    show(series, files)
    if any("the rules" in problem for problem in problems.found):
        problems.add(f"The rules are one JSON object in {path}, and serve the whole study.")
    problems.raise_any()
    if not files:
        raise InputError(
            f"{request.source}: no series is one that we import. If one should be, give its "
            f'"Kind" in {path}.',
            code=Exit.NOTHING_SELECTED,
        )
    if all(file.folder != "anat" for file in files):
        log.warning("The source holds calibration scans, but no series that gives a map.")
    return files


def _write(
    request: Request,
    files: Sequence[BidsFile],
    labels: dict[str, str],
    cpus: int,
    progress: Progress,
) -> None:
    """Write the session into a staging folder, and publish it unless the dataset holds it."""
    root = request.bids_dir
    session = session_folder(labels)
    with publishing.staging(root) as staged:
        write_session(files, labels, staged / session, cpus, progress)
        earlier = publishing.earlier_import(staged / session, root)
        if earlier and not request.participant_label:
            log.info("These scans are already in %s. Nothing was written.", earlier)
            return
        if not publishing.publish(staged, root, labels, request.rules):
            log.info("These scans are already in %s. Nothing was written.", root / session)
            return
    if earlier:
        log.warning("The same scans were imported before, as %s.", earlier)
    log.info("Wrote %d images to %s.", len(files), root / session)
    log.info("Names, IDs and dates were left out, but the images may show the face.")


def import_session(request: Request, show: Show, progress: Progress, cpus: int) -> None:
    """Read, sort and write a session, or refuse. ``show`` gets the sorting before any writing."""
    cpus = min(cpus, _MAX_CPUS)
    labels = {"sub": request.participant_label or publishing.next_label(request.bids_dir)}
    if request.session_label:
        labels["ses"] = request.session_label
    try:
        publishing.check_destination(request.source, request.bids_dir, labels)
        with (
            tempfile.TemporaryDirectory(prefix="bids-jtvmpm-") as scratch,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module="pydicom")  # of every lapse from the standard
            series = read_source(request.source.absolute(), Path(scratch), cpus, progress)
            files = _sort(request, series, show)
            if request.dry_run:
                folder = request.bids_dir / session_folder(labels)
                log.info("Would write %d images to %s.", len(files), folder)
            else:
                _write(request, files, labels, cpus, progress)
    except OSError as error:
        raise InputError(
            f"{error.filename or request.bids_dir}: cannot be written ({error.strerror}). Check "
            "the rights and the free space there.",
            code=Exit.CANNOT_WRITE,
        ) from None
