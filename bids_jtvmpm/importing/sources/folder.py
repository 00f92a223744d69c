"""Read a folder of any supported kind into the series of one session."""

import collections
import contextlib
import logging
import os
import signal
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from ...bids.names import is_image
from ...errors import Exit, InputError
from ...grouping import grouped
from ..headers import PERSON, VISIT
from ..progress import Progress, threads
from ..scanned_series import ScannedSeries
from . import dicom
from .dicom_to_nifti import convert
from .nifti import read_converted

log = logging.getLogger(__name__)

_HMRI_OUTPUTS = ("Results", "AutoReorient", "B1mapCalc", "MPMCalc", "RFsensCalc")
_ARCHIVES = (".zip", ".tar", ".tgz", ".gz", ".7z")
_CHUNK = 100  # files that a process indexes at a time
_MOST_FOR_ONE_PROCESS = 4 * _CHUNK  # files; more are shared among processes
_MOST_NAMED = 3  # files that a warning names
_DAY = 86400  # seconds


def _files(source: Path) -> list[Path]:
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


def _check_one_session(headers: Iterable[tuple[Path, Mapping[str, Any]]]) -> None:
    """Refuse files that differ in person or visit, without printing the values that differ."""
    first: dict[str, tuple[Path, Any]] = {}
    for path, header in headers:
        for key in (*PERSON, *VISIT):
            if key not in header:
                continue
            other, value = first.setdefault(key, (path, header[key]))
            if value != header[key]:
                what = "people" if key in PERSON else "people or sessions"
                raise InputError(
                    f"{other} and {path} differ in {key}, so the source holds several {what}. "
                    "Import each from a folder of its own."
                )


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
    return "archives must be unpacked" if path.suffix in _ARCHIVES else "neither DICOM nor NIfTI"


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
    files: Sequence[dicom.File], scratch: Path, cpus: int, progress: Progress
) -> list[ScannedSeries]:
    """Group DICOM files into series, and convert each in a folder of its own."""
    # By number, since some scanners give each echo, and some archives each copy, a UID of its own.
    groups = grouped(files, lambda file: file["SeriesNumber"] or file["SeriesInstanceUID"])
    groups = [
        part for group in groups for part in grouped(group, lambda file: file["SeriesDescription"])
    ]
    folders = [scratch / str(k) for k in range(len(groups))]
    session = []
    with threads(cpus) as pool:
        for series in pool.map(convert, groups, folders):
            session.append(series)
            progress("converting", len(session), len(groups))
    return session


def _continues(series: ScannedSeries, following: ScannedSeries) -> bool:
    """Tell whether the only image of a series is the next echo of another."""
    if not series.images or len(following.images) != 1 or series.name != following.name:
        return False
    last = series.images[-1].header
    first = following.images[0].header
    keys = "ImageType", "ImageTypeText", "FlipAngle", "MTState"
    alike = all(last.get(key) == first.get(key) for key in keys)
    return alike and first.get("EchoNumber") == last.get("EchoNumber", 1) + 1


def _with_echoes_joined(session: Sequence[ScannedSeries]) -> list[ScannedSeries]:
    """Undo the scanner's option of giving each echo a series of its own."""
    joined: list[ScannedSeries] = []
    for series in sorted(session, key=lambda series: series.number):
        start = next((other for other in reversed(joined) if _continues(other, series)), None)
        if start:
            start.images += series.images
            start.faults += series.faults
            start.why.append(f"echo {len(start.images)} is series {series.number}")
        else:
            joined.append(series)
    return joined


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


def read_source(source: Path, scratch: Path, cpus: int, progress: Progress) -> list[ScannedSeries]:
    """Return the series by number. DICOM is converted into ``scratch``."""
    if not source.is_dir():
        raise InputError(
            f"{source}: no such folder. Check the path, and mount it in a container.",
            code=Exit.NO_INPUT,
        )
    paths = _files(source)
    converted = [path for path in paths if is_image(path) or path.suffix == ".json"]
    files = _index(sorted(set(paths) - set(converted), key=str), cpus, progress)
    if any(file.is_mr_image for file in files):
        _check_one_session((file.path, file.fields) for file in files)
        _report(converted, "the DICOM files say more")
        session = _convert_all(files, scratch, cpus, progress)
    else:
        session, unnumbered = read_converted(converted, progress)
        images = [image for series in session for image in series.images]
        _check_one_session((image.path, image.header) for image in images)
        _report(unnumbered, "no sidecar gives a SeriesNumber")
    if not session:
        raise InputError(
            f"{source}: holds neither DICOM nor NIfTI files with the sidecars of dcm2niix, hMRI or "
            "SPM. Check the path.",
            code=Exit.NOTHING_SELECTED,
        )
    return _in_order(_with_echoes_joined(session))
