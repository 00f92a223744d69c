"""Build volumes from the DICOM slices themselves, where dcm2niix has not got them right."""

import copy
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pydicom

from .frames import Frame
from .pixels import Pixels, pixels_of


class UndecodedError(Exception):
    """The pixels of a file cannot be decoded."""


class Restacker:
    """Reads the slices of one series. With ``all_bits``, it ignores their BitsStored."""

    def __init__(self, all_bits: bool) -> None:
        self._all_bits = all_bits
        self._read = functools.lru_cache(1)(self._file)  # an enhanced file holds many slices

    @staticmethod
    def _file(path: Path) -> tuple[Any, Pixels]:
        dataset = pydicom.dcmread(path, force=True)
        if not (pixels := pixels_of(dataset)):
            raise UndecodedError
        return dataset, pixels

    def write_alone(self, frame: Frame, path: Path) -> None:
        """Write one slice as a DICOM file, from which dcm2niix can tell its sidecar."""
        dataset, pixels = self._read(frame.path)
        alone = pydicom.Dataset()
        alone.update(dataset)
        alone.file_meta = copy.deepcopy(dataset.file_meta)
        alone.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        plane = pixels.stored[frame.index].T
        alone.add_new("PixelData", "OW", plane.astype(plane.dtype.newbyteorder("<")).tobytes())
        if groups := dataset.get("PerFrameFunctionalGroupsSequence"):
            alone.add_new("PerFrameFunctionalGroupsSequence", "SQ", [groups[frame.index]])
            alone.add_new("NumberOfFrames", "IS", 1)
        alone.save_as(path, enforce_file_format=True)

    def write_volume(self, frames: Sequence[Frame], path: Path) -> None:
        """Replace dcm2niix's image of the first slice by one of all, with its axes in the plane."""
        affine = nib.load(path).affine  # type: ignore[attr-defined]
        volume = np.empty((*frames[0].shape, len(frames)), np.float32, order="F")
        for k, frame in enumerate(frames):
            _, pixels = self._read(frame.path)
            slope, offset = frame.scales[0]
            stored = pixels.whole if self._all_bits else pixels.stored
            volume[..., k] = stored[frame.index, :, ::-1] * slope + offset  # from the last row up
        first, last = frames[0], frames[-1]
        affine[:3, :2] = first.steps.T * [1, -1]
        affine[:3, 3] = first.origin + (first.shape[1] - 1) * first.steps[1]
        if len(frames) > 1:
            affine[:3, 2] = (last.origin - first.origin) / (len(frames) - 1)
        nib.Nifti1Image(volume, affine).to_filename(path)
