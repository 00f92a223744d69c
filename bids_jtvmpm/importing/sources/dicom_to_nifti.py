"""Convert DICOM series with dcm2niix, and add what it drops."""

import math
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dcm2niix
import pydicom

from ...bids.json_files import as_number
from ...errors import Exit, InputError
from .. import siemens
from ..headers import printable
from ..scanned_series import ScannedSeries
from . import dicom
from .nifti import merged, read_file

# The user's saved defaults are ignored, and Philips images get the scale that compares across
# series.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-p", "y", "-f", "image")


def _run_dcm2niix(files: Sequence[dicom.File], folder: Path) -> tuple[list[ScannedSeries], str]:
    """Return the converted files, and dcm2niix's complaint if it failed."""
    links = folder / "dicom"
    output = folder / "nifti"
    links.mkdir(parents=True)
    output.mkdir()
    for k, file in enumerate(files):  # plain names, whatever those of the source
        (links / f"{k:06}.dcm").symlink_to(file.path)
    command = [dcm2niix.bin, *_OPTIONS, "-o", output, links]
    done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    lines = (done.stdout + done.stderr).decode(errors="replace").splitlines()
    errors = [line for line in lines if "Error" in line] or [f"exit code {done.returncode}"]
    converted = []
    for path in sorted(output.glob("*.nii")):
        if series := read_file(path):
            converted.append(series)
    if any(file.faults for file in converted):
        raise InputError(
            f"{folder}: dcm2niix could not write an image whole. Set TMPDIR to a folder with room "
            "for the session.",
            code=Exit.CANNOT_WRITE,
        )
    complaint = printable(errors[0]) if done.returncode else ""
    return converted, complaint


def _add_private(series: ScannedSeries, dataset: Any) -> None:
    """Add the Siemens protocol, and the fields that dcm2niix drops, from one file's header."""
    series.name = printable(dataset.get("SeriesDescription") or series.name).strip()
    phoenix, image_header = siemens.private_headers(dataset)
    series.protocol = siemens.read_protocol(phoenix, image_header)
    for image in series.images:
        direction = siemens.phase_encoding(
            list(dataset.get("ImageOrientationPatient") or ()),
            dataset.get("InPlanePhaseEncodingDirection"),
            image_header,
            image.affine,
        )
        known = {
            "PhaseEncodingDirection": direction,  # dcm2niix gives none for 3D scans
            "NumberOfAverages": as_number(dataset.get("NumberOfAverages")),  # nor 1 for this
            "ReceiveCoilActiveElements": printable(image_header.get("ImaCoilString", "")),
        }
        for key, value in known.items():
            if value:
                image.header.setdefault(key, value)


def _check_count(series: ScannedSeries, files: Sequence[dicom.File], complaint: str) -> None:
    """Compare what dcm2niix made with what the files hold, and with what was planned."""
    sizes = (file.frames * int(file["Rows"] or 0) * int(file["Columns"] or 0) for file in files)
    if complaint or sum(math.prod(image.shape) for image in series.images) < sum(sizes):
        series.faults.append(f"dcm2niix could not convert all of it ({complaint or 'no reason'})")
    elif series.protocol and series.protocol.slices not in series.images[0].shape:
        slices = sum(file.frames for file in files) // len(series.images)
        if slices < series.protocol.slices:
            series.why.append(f"warning: only {slices} of {series.protocol.slices} slices are here")


def convert(files: Sequence[dicom.File], folder: Path) -> ScannedSeries:
    """Convert the files of one series into an empty ``folder``."""
    first = files[0]
    name = printable(first["SeriesDescription"] or first["ProtocolName"] or "unnamed")
    series = ScannedSeries(int(as_number(first["SeriesNumber"]) or 0), name)
    files = [file for file in files if file.is_mr_image]
    if not files:
        return series
    files, faults = dicom.without_duplicates(files)
    damaged = dicom.truncated(files)
    faults += [f"{file.path} is truncated or damaged" for file in damaged]
    files = [file for file in files if file not in damaged]
    faults = faults or dicom.missing_slices(files)
    converted: list[ScannedSeries] = []
    complaint = ""
    if files:
        converted, complaint = _run_dcm2niix(files, folder)
    if faults and files and not converted:
        # Across a gap dcm2niix writes no sidecar, but one slice tells whether we need the series.
        converted, _ = _run_dcm2niix(files[:1], folder / "sample")
    if converted:
        series = merged(converted)
        try:
            dataset = pydicom.dcmread(files[0].path, stop_before_pixels=True, force=True)
            _add_private(series, dataset)
        except Exception as error:  # a damaged file can make pydicom raise anything
            faults.append(f"{files[0].path} is damaged ({error})")
    series.faults = faults
    if not faults:
        if not converted and not complaint:
            complaint = "no sidecar"
        _check_count(series, files, complaint)
    return series
