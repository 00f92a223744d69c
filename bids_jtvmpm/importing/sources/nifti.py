"""Read NIfTI files with the sidecars of dcm2niix, hMRI or SPM."""

import json
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...bids.json_files import check_present, decode, read_object
from ...errors import InputError, Problems
from ...grouping import grouped
from ..headers import Header, checked
from ..progress import Progress
from ..scanned_series import ScannedImage, ScannedSeries
from ..siemens import Protocol
from .hmri import read_acqpar

log = logging.getLogger(__name__)

_JSON_EXTENSION = 27  # the code under which hMRI can embed its sidecar
_UNEVEN = "_Eq_"  # dcm2niix's mark of an image that it interpolated across a gap
_ECHO = re.compile(r"_e\d+\.nii(\.gz)?$")


def sidecar_of(path: Path) -> Path:
    """Return the sidecar of an image, whose name may hold dots."""
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii") + ".json")


def load(path: Path) -> Any:
    """Open an image without reading its voxels, or refuse."""
    check_present(path)
    try:
        image: Any = nib.load(path)
        needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
        sound = np.isfinite(image.affine).all() and np.linalg.det(image.affine) != 0
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise InputError(f"{path} is no readable NIfTI file ({error})") from None
    if not sound:
        raise InputError(f"{path} has no valid orientation")
    if path.suffix == ".nii" and path.stat().st_size < needed:
        raise InputError(f"{path} is truncated")
    return image


def _embedded(image: Any) -> dict[str, Any]:
    for extension in image.header.extensions:
        if extension.get_code() == _JSON_EXTENSION:
            try:
                content = json.loads(decode(extension.content).strip("\0 "), strict=False)
            except (ValueError, RecursionError):
                continue
            return content if isinstance(content, dict) else {}
    return {}


def _header(sidecar: dict[str, Any], image: Any) -> tuple[Header, Protocol | None]:
    if "acqpar" not in sidecar:
        return checked(sidecar), None
    affine, slope = (image.affine, float(image.dataobj.slope)) if image else (np.eye(4), 1.0)
    return read_acqpar(sidecar["acqpar"], affine, slope)


def read_file(path: Path) -> ScannedSeries | None:
    """Return the volumes of one file as a series, or None if no sidecar gives it a number."""
    image, faults = None, []
    try:
        image = load(path)
    except InputError as error:
        faults.append(str(error) if path.exists() else f"the image {path} is missing")
    if sidecar_of(path).is_symlink() or sidecar_of(path).exists():
        sidecar = read_object(sidecar_of(path))
    else:
        sidecar = _embedded(image) if image else {}
    header, protocol = _header(sidecar, image)
    if "SeriesNumber" not in header:
        return None
    # A file that cannot be read still has a header, which tells whether we need it.
    shape, affine = ((*image.shape, 1, 1)[:3], image.affine) if image else ((0, 0, 0), np.eye(4))
    volumes = range(math.prod(image.shape[3:]) if image else 1)
    images = [ScannedImage(path, volume, shape, affine, dict(header)) for volume in volumes]
    name = header.get("SeriesDescription") or header.get("ProtocolName") or "unnamed"
    return ScannedSeries(int(header["SeriesNumber"]), name, images, protocol, faults)


def _same_voxels(first: ScannedImage, second: ScannedImage) -> bool:
    try:
        one, other = (np.asarray(load(image.path).dataobj) for image in (first, second))
    except Exception:  # reported when the image is needed
        return False
    return np.array_equal(one, other) and np.allclose(first.affine, second.affine, atol=1e-3)


def _place(image: ScannedImage) -> tuple[Any, ...]:
    """Return what orders the images of a series, and tells them apart."""
    acquisition, echo = (image.header.get(key, 1) for key in ("AcquisitionNumber", "EchoNumber"))
    time = image.header.get("EchoTime", 0)
    return image.part, acquisition, image.volume, echo, time, image.header.get("ImageType", [])


def merged(files: Sequence[ScannedSeries]) -> ScannedSeries:
    """Join the files of one series, in the order of acquisition and without duplicates."""
    protocol = next((file.protocol for file in files if file.protocol), None)
    series = ScannedSeries(files[0].number, files[0].name, protocol=protocol)
    series.faults = [fault for file in files for fault in file.faults]
    for image in sorted((image for file in files for image in file.images), key=_place):
        last = series.images[-1] if series.images else None
        if last and _place(last) == _place(image) and _same_voxels(last, image):
            if not image.volume:
                log.warning("%s is a duplicate of %s, and is left.", image.path, last.path)
        else:
            series.images.append(image)
    return series


def _check_one_scan(files: Sequence[ScannedSeries]) -> None:
    """Refuse files that share a series number, but cannot come from one scan."""
    images = [file.images[0] for file in files]
    clashes = [images] if len({file.protocol_name for file in files}) > 1 else []
    for twins in grouped(images, lambda image: str(_place(image))):
        times = [image.header.get("AcquisitionTime", 0) for image in twins]
        apart = (image for image in twins if image.path.parent != twins[0].path.parent)
        if max(times) - min(times) > 60 or not all(_same_voxels(twins[0], x) for x in apart):
            clashes.append(twins)
    if clashes:
        raise InputError(
            f"{clashes[0][0].path} and {clashes[0][-1].path} are different scans with the series "
            f"number {files[0].number}, so the source holds several people or sessions. Import "
            "each from a folder of its own."
        )


def _mark_gaps(series: Sequence[ScannedSeries], foreign: Sequence[Path]) -> None:
    """Find dcm2niix's traces of a missing slice: an interpolated copy, or an echo left bare."""
    owners = {sidecar_of(image.path): one for one in series for image in one.images}
    for path in foreign:
        original, marked, _ = path.name.partition(_UNEVEN)
        if marked and (one := owners.get(path.with_name(f"{original}.json"))):
            one.faults.append(f"a slice is missing, as dcm2niix's {path.name} shows")
        elif _ECHO.search(path.name) and not sidecar_of(path).exists():
            raise InputError(
                f"{path}: this echo has no sidecar; dcm2niix writes none if a slice is missing. "
                "Import the DICOM files instead, or move this series out of the source."
            )


def read_converted(
    paths: Sequence[Path], progress: Progress
) -> tuple[list[ScannedSeries], list[Path]]:
    """Return the series among NIfTI and JSON files, and the files that belong to none."""
    images = [path for path in paths if path.suffix != ".json"]
    described = set(map(sidecar_of, images))
    orphans = [path for path in paths if path.suffix == ".json" and path not in described]
    files, foreign, problems = [], [], Problems()
    for done, path in enumerate([*images, *orphans], 1):
        progress("reading", done, len(images) + len(orphans))
        orphan = path in orphans
        with (Problems() if orphan else problems).collect():  # a stray JSON file may hold anything
            if file := read_file(path.with_suffix(".nii") if orphan else path):
                files.append(file)
                continue
        foreign.append(path)
    problems.raise_any()
    # Beside SPM's conversion, that of dcm2niix would only double each image.
    if any(file.protocol for file in files):
        numbers = {file.number for file in files if file.protocol}
        twice = [
            f for f in files if f.number in numbers and "ConversionSoftware" in f.images[0].header
        ]
        files = [file for file in files if file not in twice]
    groups = grouped(files, lambda file: file.number)
    for group in groups:
        _check_one_scan(group)
    series = [merged(group) for group in groups]
    _mark_gaps(series, foreign)
    return series, foreign
