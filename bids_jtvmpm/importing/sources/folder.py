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
_CHUNK = 100  # files
_DAY = 86400


def _files(source: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check its rights.")

    found, seen = [], set()
    for folder, folders, names in os.walk(source, onerror=refuse, followlinks=True):
        here = Path(folder)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        for name in set(folders) & set(_HMRI_OUTPUTS):
            log.info("%s holds hMRI's results, and is left.", here / name)
        folders[:] = sorted(set(folders) - {*_HMRI_OUTPUTS, ".git", "__MACOSX"})
        found += [here / name for name in sorted(names) if not name.startswith("._")]
    return found


def _check_one_session(headers: Iterable[tuple[Path, Mapping[str, Any]]]) -> None:
    first: dict[str, tuple[Path, Any]] = {}
    for path, header in headers:
        for key in (key for key in (*PERSON, *VISIT) if key in header):
            other, value = first.setdefault(key, (path, header[key]))
            if value != header[key]:
                what = "people" if key in PERSON else "people or sessions"
                raise InputError(
                    f"{other} and {path} differ in {key}, so the source holds several {what}. "
                    "Import each from a folder of its own."
                )


def _report(paths: Sequence[Path], what: str) -> None:
    if paths:
        more = f" and {len(paths) - 3} more" if paths[3:] else ""
        log.warning("Left, as %s: %s%s.", what, ", ".join(map(str, paths[:3])), more)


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
    files, left = [], collections.defaultdict(list)
    with contextlib.ExitStack() as stack:
        results: Iterable[dicom.File | str] = map(_look_at, paths)
        if cpus > 1 and len(paths) > 4 * _CHUNK:  # pydicom holds the GIL, so threads gain nothing
            deaf = signal.SIGINT, signal.SIG_IGN
            pool = ProcessPoolExecutor(cpus, initializer=signal.signal, initargs=deaf)
            stack.callback(pool.shutdown, cancel_futures=True)
            results = pool.map(_look_at, paths, chunksize=_CHUNK)
        for done, (path, result) in enumerate(zip(paths, results, strict=True), 1):
            if isinstance(result, str):
                left[result].append(path)
            else:
                files.append(result)
            progress("reading", done, len(paths))
    for reason, own in left.items():
        _report(own, reason)
    return files


def _convert_all(
    files: Sequence[dicom.File], scratch: Path, cpus: int, progress: Progress
) -> list[ScannedSeries]:
    # By number, since some scanners give each echo, and some archives each copy, a UID of its own.
    groups = grouped(files, lambda file: file["SeriesNumber"] or file["SeriesInstanceUID"])
    groups = [
        part for group in groups for part in grouped(group, lambda file: file["SeriesDescription"])
    ]
    series = []
    with threads(cpus) as pool:
        for one in pool.map(convert, groups, (scratch / str(k) for k in range(len(groups)))):
            series.append(one)
            progress("converting", len(series), len(groups))
    return series


def _continues(series: ScannedSeries, following: ScannedSeries) -> bool:
    """Tell whether the only image of a series is the next echo of another."""
    if not series.images or len(following.images) != 1 or series.name != following.name:
        return False
    last, first = series.images[-1].header, following.images[0].header
    keys = "ImageType", "ImageTypeText", "FlipAngle", "MTState"
    alike = all(last.get(key) == first.get(key) for key in keys)
    return alike and first.get("EchoNumber") == last.get("EchoNumber", 1) + 1


def _with_echoes_joined(series: Sequence[ScannedSeries]) -> list[ScannedSeries]:
    """Undo the scanner's option of giving each echo a series of its own."""
    joined: list[ScannedSeries] = []
    for one in sorted(series, key=lambda one: one.number):
        if start := next((other for other in reversed(joined) if _continues(other, one)), None):
            start.images += one.images
            start.faults += one.faults
            start.why.append(f"echo {len(start.images)} is series {one.number}")
        else:
            joined.append(one)
    return joined


def _in_order(series: list[ScannedSeries]) -> list[ScannedSeries]:
    """Set positions by the clock where we can, since a later reconstruction has a later number."""
    timed = [one for one in series if one.images]
    times = [one.time for one in timed if one.time is not None]
    if times and len(times) == len(timed):
        start = times[0] - _DAY / 2  # a session may pass midnight
        timed.sort(key=lambda one: ((one.time or 0) - start) % _DAY)
    for position, one in enumerate(timed):
        one.position = position
    return series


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
        series = _convert_all(files, scratch, cpus, progress)
    else:
        series, unnumbered = read_converted(converted, progress)
        _check_one_session((image.path, image.header) for one in series for image in one.images)
        _report(unnumbered, "no sidecar gives a SeriesNumber")
    if not series:
        raise InputError(
            f"{source}: holds neither DICOM nor NIfTI files with the sidecars of dcm2niix, hMRI or "
            "SPM. Check the path.",
            code=Exit.NOTHING_SELECTED,
        )
    return _in_order(_with_echoes_joined(series))
