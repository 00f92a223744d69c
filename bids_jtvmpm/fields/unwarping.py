"""Undo the distortion of EPI images along their phase-encoding axis, with a B0 map."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.masks import dilated, eroded
from ..geometry.outline import DIM_TISSUE, bright
from ..geometry.registration import FixedImage, register
from ..geometry.volume import Volume
from ..planning.plan import FieldMap
from .transmit_images import TransmitImages

_MAX_OFFSET_HZ = 110.0  # further off resonance, the pulses' angles are not what the model says
_SMOOTHING_MM = 10.0  # FWHM of the B0 map
_DETAIL_VOXELS = 2  # the SD of the blur that is taken away, since only edges show a shift


@dataclass(frozen=True, eq=False)
class Unwarping:
    """Where each voxel's signal went, in voxels along ``axis``, and where B0 is fit for use.

    ``matches`` are the correlations with the undistorted image: without unwarping, with the
    sign that the metadata imply, and with the opposite one. The better sign is used.
    """

    axis: int
    shift: np.ndarray
    usable: np.ndarray
    matches: tuple[float, ...] = ()

    def apply(self, image: np.ndarray) -> np.ndarray:
        """Return the values of a distorted image at their true positions."""
        positions = np.indices(image.shape, np.float32)
        positions[self.axis] += self.shift
        return ndimage.map_coordinates(image.astype(np.float32), positions, order=1, mode="nearest")


def _radians(image: np.ndarray) -> np.ndarray:
    """Return a phase image as finite radians: on a NaN, the unwrapping would never end."""
    phase = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
    if not np.ptp(phase):
        return 0 * phase
    if np.abs(phase).max() > 2.01 * np.pi:  # scanner units, which span one turn
        return 2 * np.pi * (phase - phase.min()) / np.ptp(phase) - np.pi
    return phase


def _offset_in_hz(
    field_map: FieldMap, offset: Volume, first_phase: Volume | None, magnitude: Volume
) -> Volume:
    from skimage.restoration import unwrap_phase

    inside = bright(magnitude.resampled(offset.grid), DIM_TISSUE)
    if field_map.delta_te is None:
        offset = offset.with_data(offset.data * field_map.to_hertz)
    else:
        phase = _radians(offset.data) - (_radians(first_phase.data) if first_phase else 0)
        masked = np.ma.masked_array(np.angle(np.exp(1j * phase)), ~inside).squeeze()
        phase = np.ma.filled(unwrap_phase(masked, rng=0), 0).reshape(inside.shape)
        phase -= 2 * np.pi * np.round(np.median(phase[inside]) / (2 * np.pi))
        offset = offset.with_data(phase / (2 * np.pi * field_map.delta_te))
    return offset.smoothed(_SMOOTHING_MM, inside).filled(inside)


def find_unwarping(field_map: FieldMap, read: TransmitImages, epi: Volume) -> Unwarping:
    """Return the unwarping of a B1 scan's images, of which ``epi`` shows the anatomy.

    Scanners and converters disagree on the sign of phase differences and of the encoding
    direction, so the match to the undistorted magnitude image settles it.
    """
    assert read.b0 and read.b0_magnitude
    magnitude = read.b0_magnitude
    world = register(FixedImage.prepare(epi), magnitude).matrix
    in_hz = _offset_in_hz(field_map, read.b0, read.b0_first_phase, magnitude)
    offset = in_hz.extended_to(epi.grid, world)
    undistorted = magnitude.resampled(epi.grid, world)
    axis, sign = read.header.array_axis(field_map.direction)
    shift = sign * offset * field_map.readout_time
    usable = eroded(np.abs(offset) < _MAX_OFFSET_HZ)
    near_head = dilated(bright(undistorted), 2)

    def detail(image: np.ndarray) -> np.ndarray:
        return (image - ndimage.gaussian_filter(image, _DETAIL_VOXELS))[near_head]

    def match(own_shift: np.ndarray) -> float:
        unwarped = Unwarping(axis, own_shift, usable).apply(epi.data)
        return float(np.corrcoef(detail(unwarped), detail(undistorted))[0, 1])

    not_unwarped, as_stated, sign_reversed = match(0 * shift), match(shift), match(-shift)
    best_shift = -shift if sign_reversed > as_stated else shift
    return Unwarping(axis, best_shift, usable, (not_unwarped, as_stated, sign_reversed))
