"""Convert DICOM series with dcm2niix, check its result, and add what it drops."""

import collections
import contextlib
import dataclasses
import math
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dcm2niix
import pydicom
from pydicom import uid

from ...bids.json_files import as_number
from ...errors import Exit, InputError
from ...grouping import grouped
from ...printing import printable
from .. import siemens
from ..headers import PERSON, VISIT, Header, checked
from ..scanned_series import ScannedSeries
from . import dicom
from .nifti import merged, read_file
from .restacking import Restacker, UndecodedError
from .verifying import Verdict, verify

# The user's saved defaults are ignored, and Philips images get the scale that compares across
# series.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-p", "y", "-f", "image")
_FULL = 10**6  # bytes left on a disk that has cut a file short
_GE_RECEIVE_GAINS = (0x0019108A, 0x0019108B)  # analogue and digital; each prescan may change them
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


OfNoUse = Callable[[ScannedSeries], bool]


def _provide(file: dicom.File, path: Path) -> None:
    """Link to a file, or write it out plainly if it is deflated, which dcm2niix cannot read."""
    if file["TransferSyntaxUID"] != uid.DeflatedExplicitVRLittleEndian:
        path.symlink_to(file.path)
        return
    dataset = pydicom.dcmread(file.path)
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(path)


def _run_dcm2niix(files: Sequence[dicom.File], folder: Path) -> tuple[list[ScannedSeries], str]:
    """Return the converted files, and dcm2niix's complaint if it failed."""
    links = folder / "dicom"
    output = folder / "nifti"
    links.mkdir(parents=True)
    output.mkdir()
    for k, file in enumerate(files):  # plain names, whatever those of the source
        _provide(file, links / f"{k:06}.dcm")
    command = [dcm2niix.bin, *_OPTIONS, "-o", output, links]
    done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    lines = (done.stdout + done.stderr).decode(errors="replace").splitlines()
    errors = [line for line in lines if "Error" in line] or [f"exit code {done.returncode}"]
    converted = []
    for path in sorted(output.glob("*.nii")):
        if series := read_file(path):
            series.faults = [text.replace(str(path), "dcm2niix's image") for text in series.faults]
            converted.append(series)
    if any(file.faults for file in converted) and shutil.disk_usage(folder).free < _FULL:
        raise InputError(
            f"{folder}: dcm2niix could not write an image whole. Set TMPDIR to a folder with room "
            "for the session.",
            code=Exit.CANNOT_WRITE,
        )
    complaint = printable(errors[0]) if done.returncode else ""
    return converted, complaint


def _dropped_fields(datasets: Sequence[Any]) -> Header:
    """Return what these headers state at any depth, and dcm2niix leaves out or misreads."""
    stated = collections.defaultdict(list)
    for dataset in datasets:
        for element in dataset.iterall():
            if element.keyword and element.VR != "SQ" and not element.is_empty:
                stated[element.keyword].append(str(element.value))
    agents = stated["ContrastBolusAgent"] + stated["ContrastBolusAgentNumber"]
    raw: Header = {"ContrastBolusAgent": agents[:1]}
    raw["ContrastBolusIngredient"] = stated["ContrastBolusIngredient"][:1]
    syntax = datasets[0].file_meta.get("TransferSyntaxUID")
    if "01" in stated["LossyImageCompression"] or syntax in _LOSSY:
        raw["LossyImageCompression"] = True
    if "PHILIPS" in str(stated["Manufacturer"]).upper():
        raw["PhilipsRescaleSlope"] = stated["RescaleSlope"][:1]
    if str(datasets[0].get("Manufacturer")).upper().startswith("GE"):
        gains = [datasets[0][tag].value for tag in _GE_RECEIVE_GAINS if tag in datasets[0]]
        raw["ReceiverGain"] = " ".join(map(str, gains))
    # dcm2niix takes an on-resonance pulse for none.
    if stated["MagnetizationTransfer"] and "NONE" not in stated["MagnetizationTransfer"]:
        raw["MTState"] = True
    return checked(raw)


def _add_private(series: ScannedSeries, files: Sequence[dicom.File]) -> None:
    """Add the Siemens protocol, and the fields that dcm2niix drops, from the outermost files."""
    in_order = sorted(files, key=lambda file: as_number(file["InstanceNumber"]) or 0)
    ends = dict.fromkeys([in_order[0].path, in_order[-1].path])
    datasets = [pydicom.dcmread(path, stop_before_pixels=True, force=True) for path in ends]
    dataset, dropped = datasets[0], _dropped_fields(datasets)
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
            "ImageScaleFactor": series.protocol and series.protocol.image_scale,
            "ReceiveCoilActiveElements": printable(image_header.get("ImaCoilString", "")),
        }
        for key, value in (known | dropped).items():
            if value and not image.header.get(key):
                image.header[key] = value


def _check_count(series: ScannedSeries, files: Sequence[dicom.File], complaint: str) -> None:
    """Compare what dcm2niix made with what the files hold, and with what was planned."""
    sizes = (file.frames * int(file["Rows"] or 0) * int(file["Columns"] or 0) for file in files)
    if complaint or sum(math.prod(image.shape) for image in series.images) < sum(sizes):
        series.faults.append(f"dcm2niix could not convert all of it ({complaint or 'no reason'})")
    elif series.protocol and series.protocol.slices not in series.images[0].shape:
        slices = sum(file.frames for file in files) // len(series.images)
        if slices < series.protocol.slices:
            series.why.append(f"warning: only {slices} of {series.protocol.slices} slices are here")


def _restacked(verdict: Verdict, folder: Path) -> tuple[list[ScannedSeries], str]:
    """Return the volumes that the slices themselves give, or the fault that prevents it."""
    restacker = Restacker(verdict.high_bits.hold_signal)
    converted: list[ScannedSeries] = []
    folder.mkdir()
    for stack in verdict.stacks:
        if fault := stack.gap():
            return [], fault
        if not (volumes := stack.volumes()):
            return [], "its slices differ in echo time, flip angle or type from place to place"
        for frames in volumes:
            path = folder / f"{len(converted):04}.dcm"
            try:
                restacker.write_alone(frames[0], path)
                alone, complaint = _run_dcm2niix([dicom.File(path, {}, True)], path.with_suffix(""))
                if not alone:
                    return [], f"dcm2niix could not convert it ({complaint or 'no sidecar'})"
                restacker.write_volume(frames, alone[0].images[0].path)
            except UndecodedError:
                return [], (
                    "dcm2niix's scale or stacking differs from what its slices state, and they "
                    "can only be mended if they are not compressed"
                )
            converted += filter(None, [read_file(alone[0].images[0].path)])
    return converted, ""


def _checked(
    series: ScannedSeries, files: Sequence[dicom.File], folder: Path
) -> tuple[ScannedSeries, bool]:
    """Return the series, rebuilt or with a fault if it is not true to its files; and if rebuilt."""
    if any("MOSAIC" in image.types for image in series.images):  # whose slices have no own header
        return series, False
    try:
        verdict = verify(files, series.images)
    except (KeyError, ValueError):
        series.why.append("warning: its slices do not state their place, which is left unchecked")
        return series, False
    rebuilt, fault = ([], "") if verdict.agree else _restacked(verdict, folder / "restacked")
    if rebuilt:
        series = merged(rebuilt)
        series.why.append(
            "built from its slices, since dcm2niix's scale or stacking was not theirs"
        )
    if fault:
        series.faults.insert(0, fault)
    if verdict.high_bits.borders:
        outcome = "read in full" if verdict.high_bits.hold_signal else "cut, as for an overlay"
        series.why.append(f"warning: some pixels exceed its BitsStored, and are {outcome}")
    return series, bool(rebuilt)


def _convert_whole(
    files: Sequence[dicom.File], folder: Path, series: ScannedSeries, of_no_use: OfNoUse
) -> ScannedSeries:
    """Return the converted series with its faults, or the empty ``series`` if there is none."""
    files, faults = dicom.without_duplicates(files)
    damaged = dicom.truncated(files)
    faults += [f"{file.path} is truncated or damaged" for file in damaged]
    files = [file for file in files if file not in damaged]
    converted, complaint = _run_dcm2niix(files, folder) if files else ([], "")
    if files and not converted:
        # Across a gap dcm2niix writes no sidecar, but one slice tells whether we need the series.
        converted, _ = _run_dcm2niix(files[:1], folder / "slice")
    if converted:
        series = merged(converted)
        try:
            if not faults and not of_no_use(dataclasses.replace(series, faults=[], why=[])):
                series, is_rebuilt = _checked(series, files, folder)
                complaint = "" if is_rebuilt else complaint
            _add_private(series, files)
        except (InputError, OSError):
            raise
        except Exception as error:  # a damaged file can make pydicom raise anything
            faults.append(f"{files[0].path} is damaged ({error})")
    series.faults = faults or series.faults
    if not series.faults:
        _check_count(series, files, complaint or ("" if converted else "no sidecar"))
    return series


def _sample(files: Sequence[dicom.File], folder: Path) -> ScannedSeries | None:
    """Return a series of one slice of each type of image, if that is less than all of it."""
    whole = [file for file in files if file.plainly_whole] or files
    firsts = [alike[0] for alike in grouped(whole, lambda file: file["ImageType"])]
    if len(firsts) == len(files) or dicom.truncated(firsts):
        return None
    converted = [_run_dcm2niix([file], folder / f"sample{k}")[0] for k, file in enumerate(firsts)]
    return merged([own[0] for own in converted]) if all(converted) else None


def _description(file: dicom.File) -> str:
    """Return the name of a file's series, in the character set that the file states."""
    with contextlib.suppress(Exception):  # a damaged file can make pydicom raise anything
        dataset = pydicom.dcmread(file.path, force=True, specific_tags=["SeriesDescription"])
        return printable(dataset.SeriesDescription).strip()
    return ""


def convert(files: Sequence[dicom.File], folder: Path, of_no_use: OfNoUse) -> ScannedSeries:
    """Convert the files of one series into an empty ``folder``.

    A series whose sample is ``of_no_use`` is not converted, and that sample stands for it.
    """
    first = files[0]
    name = printable(first["SeriesDescription"] or first["ProtocolName"] or "unnamed")
    series = ScannedSeries(int(as_number(first["SeriesNumber"]) or 0), name)
    if images := [file for file in files if file.is_mr_image]:
        if sample := _sample(images, folder):
            sample.name = _description(first) or name
        if sample and of_no_use(sample):
            series = sample
        else:
            series = _convert_whole(images, folder, series, of_no_use)
        series.echoes_in_files = len({file["EchoNumbers"] for file in images} - {""})
    series.identity = {key: first[key] for key in (*PERSON, *VISIT) if first[key]}
    return series
