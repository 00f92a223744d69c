"""Read a folder of any supported kind into the series of one session."""

import collections
import contextlib
import itertools
import logging
import os
import signal
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ...bids.names import is_image
from ...errors import Exit, InputError
from ...grouping import grouped
from ..headers import PERSON, VISIT
from ..progress import Progress, threads
from ..scanned_series import ScannedSeries
from . import dicom
from .archives import as_folder, is_archive, unpacked
from .dicom_to_nifti import OfNoUse, convert
from .nifti import is_bare_echo, read_converted

log = logging.getLogger(__name__)

_HMRI_OUTPUTS = ("Results", "AutoReorient", "B1mapCalc", "MPMCalc", "RFsensCalc")
_OTHER_ARCHIVES = (".zip", ".gz", ".7z", ".rar")
_MOST_NESTED = 2  # archives within archives
_CHUNK = 100  # files that a process indexes at a time
_MOST_FOR_ONE_PROCESS = 4 * _CHUNK  # files; more are shared among processes
_MOST_NAMED = 3  # files that a warning names
_BARE = "dcm2niix wrote no sidecar, which happens when a slice is missing"
_DAY = 86400  # seconds


def files_in(source: Path) -> list[Path]:
    """Return the files at any depth. Links are followed, but no folder is read twice."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check its rights.")

    paths = []
    seen = set()
    for folder, folders, names in os.walk(source, onerror=refuse, followlinks=True):
        here = Path(folder)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        for name in set(folders) & set(_HMRI_OUTPUTS):
            log.info("%s holds hMRI's results, and is left.", here / name)
        folders[:] = sorted(set(folders) - {*_HMRI_OUTPUTS, ".git", "__MACOSX"})
        paths += [here / name for name in sorted(names) if not name.startswith("._")]
    return paths


def _with_archives(paths: Sequence[Path], scratch: Path, depth: int = 0) -> list[Path]:
    """Return the files, with the content of each archive in its place."""
    files = []
    for path in paths:
        if not is_archive(path) or depth >= _MOST_NESTED:
            files.append(path)
            continue
        try:
            files += _with_archives(files_in(unpacked(path, scratch)), scratch, depth + 1)
        except InputError as error:
            if error.code != Exit.REFUSED:
                raise
            log.warning("%s It is left.", error)
    return files


def _report(paths: Sequence[Path], reason: str) -> None:
    """Warn of files that are left, and name the first few."""
    if paths:
        named = ", ".join(map(str, paths[:_MOST_NAMED]))
        more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
        log.warning("Left, as %s: %s%s.", reason, named, more)


def _look_at(path: Path) -> dicom.File | str:
    """Return a DICOM file's index, or the reason to leave the file."""
    try:
        file = dicom.index_file(path) if path.is_file() or not path.exists() else None
    except dicom.DamagedError:
        return "DICOM that is truncated or damaged before it names its series"
    except OSError as error:
        remedy = "Run `datalad get` on it." if path.is_symlink() else "Check its rights."
        raise InputError(f"{path}: cannot be read ({error.strerror}). {remedy}") from None
    if file:
        return file
    return (
        "an archive that we did not unpack"
        if path.suffix in _OTHER_ARCHIVES
        else "neither DICOM nor NIfTI"
    )


def _index(paths: Sequence[Path], cpus: int, progress: Progress) -> list[dicom.File]:
    """Return the DICOM files, and name the others."""
    files = []
    left = collections.defaultdict(list)
    with contextlib.ExitStack() as stack:
        results: Iterable[dicom.File | str] = map(_look_at, paths)
        if cpus > 1 and len(paths) > _MOST_FOR_ONE_PROCESS:
            # pydicom holds the GIL, so threads gain nothing. Only the parent answers Ctrl-C.
            ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
            pool = ProcessPoolExecutor(cpus, initializer=signal.signal, initargs=ignore_interrupt)
            stack.callback(pool.shutdown, cancel_futures=True)
            results = pool.map(_look_at, paths, chunksize=_CHUNK)
        for done, (path, result) in enumerate(zip(paths, results, strict=True), 1):
            if isinstance(result, str):
                left[result].append(path)
            else:
                files.append(result)
            progress("reading", done, len(paths))
    for reason, left_paths in left.items():
        _report(left_paths, reason)
    return files


def _convert_all(
    files: Sequence[dicom.File], scratch: Path, of_no_use: OfNoUse, cpus: int, progress: Progress
) -> list[ScannedSeries]:
    """Group DICOM files into series, and convert each in a folder of its own."""

    def series_of(file: dicom.File) -> tuple[str, ...]:
        # By number, since some scanners give each echo, and some archives each copy, its own UID.
        number = file["SeriesNumber"] or file["SeriesInstanceUID"]
        return number, file["SeriesDescription"], *(file[key] for key in (*PERSON, *VISIT))

    groups = grouped(files, series_of)
    folders = [scratch / str(k) for k in range(len(groups))]
    session = []
    with threads(cpus) as pool:
        for series in pool.map(convert, groups, folders, itertools.repeat(of_no_use)):
            session.append(series)
            progress("converting", len(session), len(groups))
    return session


def _in_order(session: list[ScannedSeries]) -> list[ScannedSeries]:
    """Set positions by the clock where we can, since a later reconstruction has a later number."""
    timed = [series for series in session if series.images]
    times = [series.time for series in timed if series.time is not None]
    if times and len(times) == len(timed):
        start = times[0] - _DAY / 2  # a session may pass midnight
        timed.sort(key=lambda series: ((series.time or 0) - start) % _DAY)
    for position, series in enumerate(timed):
        series.position = position
    return session


def read_source(
    source: Path, scratch: Path, of_no_use: OfNoUse, cpus: int, progress: Progress
) -> list[ScannedSeries]:
    """Return the series by number. Archives are unpacked, and DICOM converted, into ``scratch``.

    ``of_no_use`` tells from a few slices that a series need not be converted.
    """
    paths = files_in(as_folder(source, scratch))
    if not any(map(is_image, paths)):  # an archive beside converted images is a bystander
        paths = _with_archives(paths, scratch)
    converted = [path for path in paths if is_image(path) or path.suffix == ".json"]
    files = _index(sorted(set(paths) - set(converted), key=str), cpus, progress)
    if any(file.is_mr_image for file in files):
        _report(converted, "the DICOM files say more")
        session = _convert_all(files, scratch, of_no_use, cpus, progress)
    else:
        session, unnumbered = read_converted(converted, progress)
        bare = list(filter(is_bare_echo, unnumbered))
        if bare and not session:
            raise InputError(f"{bare[0]}: {_BARE}. Import the DICOM files instead.")
        _report(bare, _BARE)
        _report(
            [path for path in unnumbered if path not in bare], "no sidecar gives a SeriesNumber"
        )
    if not session:
        raise InputError(
            f"{source}: holds no MR image in DICOM, and no NIfTI file with a sidecar of dcm2niix, "
            "hMRI or SPM. Check the path.",
            code=Exit.NOTHING_SELECTED,
        )
    return _in_order(sorted(session, key=lambda series: series.number))
