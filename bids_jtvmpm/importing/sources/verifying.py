"""Compare what dcm2niix made of a series with the DICOM slices themselves.

Every slice must be found at its own position, with its own echo time, and with the values that its
own scale gives. That catches a wrong conversion whatever its cause.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pydicom

from ..scanned_series import ScannedImage
from .dicom import File
from .frames import Frame, frames_in, indexed_frame
from .nifti import load
from .pixels import Pixels, indexed_pixels, pixels_of
from .stacking import SliceStack, slice_stacks

_IN_PLACE = 0.3  # voxels
_TOLERANCE = 1e-3  # relative, for echo times and values; sidecars give six digits
_ONE_FILE_IN = 17  # is read and decoded in any case; a prime, so that no echo is passed over
_CLOSE = 1 / 8  # of the range of the stored bits; neighbours that differ by less are continuous
_BY_CHANCE = 0.05  # of an overlay's borders may be so


class _Converted:
    """One of dcm2niix's volumes."""

    def __init__(self, image: ScannedImage) -> None:
        self._image, self._inverse = image, np.linalg.inv(image.affine)

    @functools.cached_property
    def _proxy(self) -> Any:
        return load(self._image.path).dataobj

    @functools.cached_property
    def _stored(self) -> np.ndarray:
        volumes = np.asarray(self._proxy.get_unscaled())  # which maps the file into memory
        return volumes.reshape((*self._image.shape, -1), order="F")[..., self._image.volume]

    def _slices_like(self, frame: Frame) -> tuple[np.ndarray, int] | None:
        """Return the volume as (columns, rows, slices) and the frame's slice, if it lies in one."""
        steps = frame.steps @ self._inverse[:3, :3].T
        axes = np.abs(steps).argmax(1).tolist()
        if axes[0] == axes[1]:
            return None
        axes.append(3 - sum(axes))
        first = (self._inverse[:3, :3] @ frame.origin + self._inverse[:3, 3])[axes]
        last = first + ((np.array(frame.shape) - 1) @ steps)[axes]
        signs = np.where(last[:2] < first[:2], -1, 1)
        slices, index = self._stored.transpose(axes)[:: signs[0], :: signs[1]], round(first[2])
        corners = [0, 0, index], [frame.shape[0] - 1, frame.shape[1] - 1, index]
        in_place = np.abs(np.sort([first, last], 0) - corners).max() < _IN_PLACE
        fits = in_place and slices.shape[:2] == frame.shape and 0 <= index < slices.shape[2]
        return (slices, index) if fits else None

    def _has_values(self, frame: Frame, plane: np.ndarray, stored: np.ndarray | None) -> bool:
        slope, offset = self._proxy.slope, self._proxy.inter
        as_stated = any(np.allclose((slope, offset), scale, _TOLERANCE) for scale in frame.scales)
        if as_stated and (stored is None or np.array_equal(plane, stored)):
            return True
        values = plane * slope + offset
        if stored is None:  # then they must at least be whole numbers on the frame's own scale
            numbers = ((values - scale.offset) / scale.slope for scale in frame.scales)
            return any(np.allclose(one, one.round(), rtol=0, atol=0.1) for one in numbers)
        expected = (stored * scale.slope + scale.offset for scale in frame.scales)
        return any(np.abs(values - one).max() <= _TOLERANCE * np.abs(one).max() for one in expected)

    def slices_around(self, frame: Frame, stored: np.ndarray | None) -> int:
        """Return the number of slices if the frame is among them, and else 0."""
        time = self._image.header.get("EchoTime")
        if time and not math.isclose(time, frame.echo_time or time, rel_tol=_TOLERANCE):
            return 0
        if not (found := self._slices_like(frame)):
            return 0
        slices, index = found
        return slices.shape[2] if self._has_values(frame, slices[..., index], stored) else 0


@dataclass
class HighBits:
    """Pairs of neighbouring pixels that differ in the bits which the header calls unused.

    Across these ``borders``, an overflow is smooth with all its bits, and an overlay without them.
    """

    borders: int = 0
    smooth_whole: int = 0
    smooth_stored: int = 0
    next_bit: int = 0  # pixels that exceed the range by one bit; an overlay's are all border

    def count(self, pixels: Pixels) -> None:
        """Add the pairs of one file."""
        if pixels.stored is pixels.whole or not (high := pixels.whole != pixels.stored).any():
            return
        self.next_bit += int(np.sum(pixels.whole >> pixels.bits == 1))
        for axis in (1, 2):
            border = np.diff(high, axis=axis)
            whole, stored = (
                np.abs(np.diff(values.astype(int), axis=axis)[border]) < _CLOSE * 2**pixels.bits
                for values in (pixels.whole, pixels.stored)
            )
            self.borders += int(border.sum())
            self.smooth_whole += int(whole.sum())
            self.smooth_stored += int(stored.sum())

    @property
    def hold_signal(self) -> bool:
        """Whether the values go on beyond the bits that the header states."""
        is_solid = self.next_bit > self.borders > 0
        is_overlay = 2 * self.smooth_stored >= self.borders and not is_solid
        return self.smooth_whole > _BY_CHANCE * self.borders or not is_overlay


@dataclass
class Verdict:
    """The ``stacks`` of the DICOM slices, and whether the converted images ``agree`` with them."""

    stacks: list[SliceStack] = field(default_factory=list)
    agree: bool = True
    high_bits: HighBits = field(default_factory=HighBits)


def _read(file: File, is_sampled: bool, quickly: bool) -> tuple[list[Frame], Pixels | None]:
    """Return the slices of a file, and their pixels unless those would be slow to decode."""
    if quickly and not is_sampled and file.plainly_whole and file.frames == 1:
        return [indexed_frame(file)], indexed_pixels(file)
    dataset = pydicom.dcmread(file.path, force=True)
    pixels = pixels_of(dataset) if is_sampled or file.plainly_whole else None
    return list(frames_in(dataset, file.path)), pixels


def _compare(files: Sequence[File], volumes: Sequence[_Converted], quickly: bool) -> Verdict:
    verdict = Verdict()
    slice_counts: dict[Frame, int] = {}
    for number, file in enumerate(files):
        frames, pixels = _read(file, number % _ONE_FILE_IN == 0, quickly)
        if pixels:
            verdict.high_bits.count(pixels)
        for frame in frames:
            stored = pixels.stored[frame.index] if pixels else None
            found = (volume.slices_around(frame, stored) for volume in volumes)
            slice_counts[frame] = next(filter(None, found), 0)
            if quickly and not slice_counts[frame]:
                return Verdict(agree=False)
    verdict.stacks = slice_stacks(list(slice_counts))
    verdict.agree = not verdict.high_bits.hold_signal and all(
        slice_counts[frame] == len(stack.depths)
        for stack in verdict.stacks
        for here in stack.frames
        for frame in here
    )
    return verdict


def verify(files: Sequence[File], images: Sequence[ScannedImage]) -> Verdict:
    """Compare the images of a series with all its files.

    Whole headers are slow to read. So most files are first taken as their index has them, and all
    are read in full only if that leaves a doubt.
    """
    volumes = [_Converted(image) for image in images if all(image.shape)]
    with contextlib.suppress(KeyError, ValueError, TypeError):  # the index lacks a field
        if (verdict := _compare(files, volumes, quickly=True)).agree:
            return verdict
    return _compare(files, volumes, quickly=False)
