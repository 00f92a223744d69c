"""Register a series to the reference: rigidly, and then its neck."""

from dataclasses import dataclass

import numpy as np

from ..geometry.box import Box
from ..geometry.neck import Bend, Neck
from ..geometry.orthogonal_planes import orthogonal_planes
from ..geometry.registration import SKIPPED, Alignment, FixedImage, flattened, register
from ..geometry.volume import Volume
from ..geometry.warp import Warp, positions


@dataclass(frozen=True, eq=False)
class NeckPlanes:
    """Planes through the neck, with the reference, and a series before and after its warp."""

    boxes: dict[int, Box]
    reference: list[np.ndarray]
    before: list[np.ndarray]
    after: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Motion:
    """How a series has moved. ``bend`` is None if no neck was looked at, ``planes`` if no warp."""

    rigid: Alignment = SKIPPED
    bend: Bend | None = None
    planes: NeckPlanes | None = None


def _neck_planes(neck: Neck, reference: Volume, aligned: Volume, warp: Warp) -> NeckPlanes:
    boxes = orthogonal_planes(neck.core, reference.grid, off_centre=False)
    return NeckPlanes(
        boxes,
        reference=[box.cut(reference.data).data.astype(np.float32) for box in boxes.values()],
        before=[aligned.at(positions(box.grid)) for box in boxes.values()],
        after=[warp.resampled(aligned, box.grid) for box in boxes.values()],
    )


def find_motion(
    image: Volume, reference: Volume, fixed: FixedImage, neck: Neck | None, nonrigid: bool
) -> Motion:
    """Return the motion of a first echo against the ``reference``, which ``fixed`` was made from.

    Without ``nonrigid``, the bend of the neck is only measured.
    """
    flat = flattened(image, fixed.scale)
    rigid = register(fixed, image, flat)
    if neck is None or rigid.status == "failed":
        return Motion(rigid)
    if not nonrigid:
        return Motion(rigid, neck.measure(flat.placed(rigid.matrix)))
    sides = np.maximum(image.grid.spacing, reference.grid.spacing)
    bend = neck.align(flat.placed(rigid.matrix), sides)
    if bend.warp is None:
        return Motion(rigid, bend)
    return Motion(rigid, bend, _neck_planes(neck, reference, image.placed(rigid.matrix), bend.warp))
