"""The stored pixels of a DICOM file, before any scale and with all their bits."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
from pydicom import encaps
from pydicom.pixels import pixel_array

from .dicom import File

_DESCRIBING = (
    "Rows", "Columns", "BitsAllocated", "PixelRepresentation", "SamplesPerPixel",
    "PhotometricInterpretation", "SOPInstanceUID", "SeriesInstanceUID", "Modality",
)  # fmt: skip


class Pixels(NamedTuple):
    """(frames, columns, rows) values: with only the ``bits`` that the header counts, and whole."""

    stored: np.ndarray
    whole: np.ndarray
    bits: int


def _decoded_by_dcm2niix(dataset: Any, frame: bytes) -> np.ndarray:
    """Return the (rows, columns) of a compressed frame. It gets a header with no scale or place."""
    bare: Any = pydicom.Dataset()
    bare.update({key: dataset[key].value for key in _DESCRIBING if key in dataset})
    bare.update({"BitsStored": dataset.BitsAllocated, "SOPClassUID": pydicom.uid.MRImageStorage})
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    bare.add_new("PixelData", "OB", encaps.encapsulate([frame]))
    with tempfile.TemporaryDirectory(prefix="bids-jtvmpm-") as folder:
        bare.save_as(Path(folder, "frame.dcm"), enforce_file_format=True)
        command = [dcm2niix.bin, "-g", "i", "-b", "n", "-z", "n", "-f", "frame", folder]
        subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=True)
        image: Any = nib.load(next(Path(folder).glob("*.nii")), mmap=False)
        return image.dataobj.get_unscaled().reshape(image.shape[:2]).T[::-1]  # it turns the rows


def _decoded(dataset: Any) -> np.ndarray:
    try:
        return pixel_array(dataset, correct_unused_bits=False)
    except RuntimeError:  # pydicom has no decoder of its own for lossless JPEG
        count = int(dataset.get("NumberOfFrames") or 1)
        frames = encaps.generate_frames(dataset.PixelData, number_of_frames=count)
        return np.stack([_decoded_by_dcm2niix(dataset, frame) for frame in frames])


def _with_bits(whole: np.ndarray, bits: int) -> Pixels:
    unused = 8 * whole.itemsize - bits if whole.dtype.kind in "iu" else 0
    return Pixels(whole << unused >> unused if unused > 0 else whole, whole, bits)


def pixels_of(dataset: Any) -> Pixels | None:
    """Return the pixels of a file, or None if they cannot be decoded."""
    if "TransferSyntaxUID" not in dataset.file_meta:  # as in old files with no preamble
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    try:
        whole = _decoded(dataset).reshape(-1, dataset.Rows, dataset.Columns).swapaxes(1, 2)
    except Exception:  # each decoder has its own
        return None
    return _with_bits(whole, dataset.BitsStored)


def indexed_pixels(file: File) -> Pixels:
    """Return the pixels in which a classic file ends, taking them for little-endian."""
    kind = "i" if file["PixelRepresentation"] == "1" else "u"
    dtype, rows = np.dtype(f"<{kind}{int(file['BitsAllocated']) // 8}"), int(file["Rows"])
    start = file.path.stat().st_size - rows * int(file["Columns"]) * dtype.itemsize
    whole = np.fromfile(file.path, dtype, offset=start).reshape(1, rows, -1).swapaxes(1, 2)
    return _with_bits(whole, int(file["BitsStored"]))
