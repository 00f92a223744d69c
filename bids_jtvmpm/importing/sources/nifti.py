"""Read NIfTI files with the sidecars of dcm2niix, hMRI or SPM."""

import json
import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...bids.json_files import check_present, decode, read_object
from ...errors import InputError
from ...grouping import grouped
from ...planning.series.scaling import is_float_by_slope
from ..headers import PERSON, VISIT, Header, checked
from ..progress import Progress
from ..scanned_series import ScannedImage, ScannedSeries
from ..siemens import Protocol
from .hmri import read_acqpar

log = logging.getLogger(__name__)

_JSON_EXTENSION = 27  # the code under which hMRI can embed its sidecar
_UNEVEN = "_Eq_"  # dcm2niix's mark of an image that it interpolated across a gap
_ECHO = re.compile(r"_e\d+$")
_SAME_AFFINE = 1e-3  # mm, by which the affines of two copies of an image may differ
_SAME_SCAN = 60  # seconds, by which the times of two copies of an image may differ


def sidecar_of(path: Path) -> Path:
    """Return the sidecar of an image, whose name may hold dots."""
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii") + ".json")


def load(path: Path) -> Any:
    """Open an image without reading its voxels, or refuse."""
    check_present(path)
    try:
        image: Any = nib.load(path)
        needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
        oriented = np.isfinite(image.affine).all() and np.linalg.det(image.affine) != 0
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise InputError(f"{path} is no readable NIfTI file ({error})") from None
    if not oriented:
        raise InputError(f"{path} has no valid orientation")
    if path.suffix == ".nii" and path.stat().st_size < needed:
        raise InputError(f"{path} is truncated")
    return image


def mean_value(image: ScannedImage) -> float:
    """Return the mean of an image's voxels, or NaN if they cannot be read."""
    try:
        volumes = np.asarray(load(image.path).dataobj).reshape((*image.shape, -1), order="F")
    except Exception:  # reported when the image is written
        return math.nan
    return float(np.nanmean(volumes[..., image.volume]))


def _embedded(image: Any) -> dict[str, Any]:
    """Return the sidecar that hMRI embedded in a NIfTI header, or an empty one."""
    for extension in image.header.extensions:
        if extension.get_code() == _JSON_EXTENSION:
            try:
                content = json.loads(decode(extension.content).strip("\0 "), strict=False)
            except (ValueError, RecursionError):
                continue
            return content if isinstance(content, dict) else {}
    return {}


def _header(sidecar: dict[str, Any], image: Any) -> tuple[Header, Protocol | None]:
    """Return the header in a sidecar. Only those of hMRI and SPM also hold the protocol."""
    if "acqpar" not in sidecar:
        header = checked(sidecar)
        is_philips = header.get("Manufacturer", "").upper().startswith("PHILIPS")
        # Where the scale slope was removed, dcm2niix states no slope but that of the image.
        if is_philips and "PhilipsScaleSlope" not in header and image and image.dataobj.slope != 1:
            header.setdefault("PhilipsRescaleSlope", float(image.dataobj.slope))
        if image and image.get_data_dtype().kind != "f":
            is_float = is_float_by_slope(float(image.dataobj.slope), header)
            if is_float is not None:
                header["UsePhilipsFloatNotDisplayScaling"] = float(is_float)
        return header, None
    if not image:
        return read_acqpar(sidecar["acqpar"], np.eye(4), slope=1.0)
    return read_acqpar(sidecar["acqpar"], image.affine, float(image.dataobj.slope))


def read_file(path: Path) -> ScannedSeries | None:
    """Return the volumes of one file as a series, or None if no sidecar gives it a number."""
    image = None
    faults = []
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
    if image:
        shape = (*image.shape, 1, 1)[:3]
        volumes = range(math.prod(image.shape[3:]))
        images = [ScannedImage(path, k, shape, image.affine, dict(header)) for k in volumes]
    else:
        # A file that cannot be read still has a header, which tells whether we need it.
        images = [ScannedImage(path, 0, (0, 0, 0), np.eye(4), dict(header))]
    name = header.get("SeriesDescription") or header.get("ProtocolName") or "unnamed"
    identity = {key: header[key] for key in (*PERSON, *VISIT) if key in header}
    return ScannedSeries(int(header["SeriesNumber"]), name, images, protocol, faults, identity)


def _same_voxels(first: ScannedImage, second: ScannedImage) -> bool:
    """Tell whether the files of two images hold the same values on the same grid."""
    try:
        first_values = np.asarray(load(first.path).dataobj)
        second_values = np.asarray(load(second.path).dataobj)
    except Exception:  # reported when the image is needed
        return False
    same_values = np.array_equal(first_values, second_values)
    return same_values and np.allclose(first.affine, second.affine, atol=_SAME_AFFINE)


def _place(image: ScannedImage) -> tuple[Any, ...]:
    """Return what orders the images of a series, and tells them apart."""
    return (
        image.part,
        image.header.get("AcquisitionNumber", 1),
        image.volume,
        image.header.get("EchoNumber", 1),
        image.header.get("EchoTime", 0),
        image.header.get("ImageType", []),
    )


def merged(files: Sequence[ScannedSeries]) -> ScannedSeries:
    """Join the files of one series, in the order of acquisition and without duplicates."""
    protocol = next((file.protocol for file in files if file.protocol), None)
    series = ScannedSeries(
        files[0].number, files[0].name, protocol=protocol, identity=files[0].identity
    )
    series.faults = [fault for file in files for fault in file.faults]
    for image in sorted((image for file in files for image in file.images), key=_place):
        last = series.images[-1] if series.images else None
        if last and _place(last) == _place(image) and _same_voxels(last, image):
            if not image.volume:
                log.warning("%s is a duplicate of %s, and is left.", image.path, last.path)
        else:
            series.images.append(image)
    return series


def _clash(first: ScannedImage, second: ScannedImage) -> bool:
    """Tell whether two images claim one place in a series, and are no copies of each other."""
    if _place(first) != _place(second):
        return False
    times = [image.header.get("AcquisitionTime", 0) for image in (first, second)]
    elsewhere = first.path.parent != second.path.parent
    return abs(times[0] - times[1]) > _SAME_SCAN or (elsewhere and not _same_voxels(first, second))


def _by_scan(files: Sequence[ScannedSeries]) -> list[list[ScannedSeries]]:
    """Split files that share a series number, but cannot come from one scan."""
    scans: list[list[ScannedSeries]] = []
    for file in files:
        for scan in scans:
            same = (scan[0].protocol_name, scan[0].identity) == (file.protocol_name, file.identity)
            if same and not any(_clash(other.images[0], file.images[0]) for other in scan):
                scan.append(file)
                break
        else:
            scans.append([file])
    return scans


def is_bare_echo(path: Path) -> bool:
    """Tell whether an image is named like an echo of dcm2niix, and has no sidecar."""
    return bool(_ECHO.search(sidecar_of(path).stem)) and not sidecar_of(path).exists()


def _mark_gaps(session: Sequence[ScannedSeries], foreign: Mapping[Path, str]) -> None:
    """Give a series the faults of those of its files that could not be read or placed.

    Where a slice is missing, dcm2niix writes an interpolated copy, or an echo with no sidecar.
    """

    def stem(path: Path) -> Path:
        return path.with_name(_ECHO.sub("", sidecar_of(path).stem.partition(_UNEVEN)[0]))

    owners = {stem(image.path): series for series in session for image in series.images}
    for path, problem in foreign.items():
        if path.suffix == ".json" or not (owner := owners.get(stem(path))):
            continue
        if _UNEVEN in path.name:
            owner.faults.append(f"a slice is missing, as dcm2niix's {path.name} shows")
        elif problem:
            owner.faults.append(problem.rstrip("."))
        elif is_bare_echo(path):
            owner.faults.append(f"{path} has no sidecar, as when a slice is missing")


def _without_second_conversion(files: list[ScannedSeries]) -> list[ScannedSeries]:
    """Drop dcm2niix's files of the series that SPM converted too: they would double each image."""
    by_spm = {file.number for file in files if file.protocol}
    return [
        file
        for file in files
        if not (file.number in by_spm and "ConversionSoftware" in file.images[0].header)
    ]


def read_converted(
    paths: Sequence[Path], progress: Progress
) -> tuple[list[ScannedSeries], list[Path]]:
    """Return the series among NIfTI and JSON files, and the files that belong to none."""
    images = [path for path in paths if path.suffix != ".json"]
    described = set(map(sidecar_of, images))
    orphans = [path for path in paths if path.suffix == ".json" and path not in described]
    files = []
    foreign: dict[Path, str] = {}  # with the reason why its sidecar cannot be read, if so
    for done, path in enumerate([*images, *orphans], 1):
        progress("reading", done, len(images) + len(orphans))
        try:
            if file := read_file(path.with_suffix(".nii") if path.suffix == ".json" else path):
                files.append(file)
            else:
                foreign[path] = ""
        except InputError as error:
            foreign[path] = str(error)
            if path.suffix != ".json":  # a stray JSON file may hold anything
                log.warning("%s", error)
    groups = grouped(_without_second_conversion(files), lambda file: file.number)
    session = [merged(scan) for group in groups for scan in _by_scan(group)]
    _mark_gaps(session, foreign)
    return session, list(foreign)
