"""Rigid registration between images of one head, whatever their contrast."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from .box import Box
from .grid import IDENTITY, transform_points
from .itk import maximise_information
from .masks import dilated, eroded
from .outline import bright, depth_below, head_outline
from .volume import Volume
from .warp import positions

# Lengths are for a human head, and shrink with smaller objects.
_HEAD_MM = 200.0
ABOVE_NECK_MM = 140.0  # from the top of the head; the neck below does not move with it
_SCALP_MM = 14.0
_RECEIVE_FWHM_MM = 20.0  # of the brightness that is divided out
_MAX_BRIGHTNESS = 2.5  # times the local level, so that fat leaves the histogram's bins to the rest
_LEVELS = ((6.0, 6_000), (3.0, 15_000), (1.5, 60_000))  # voxel size in mm, samples
_FIRST_STEPS = (0.25, 0.06)  # in voxels of the finer levels, each of which starts nearer
_PRECISION = 1 / 150  # of a level's voxel size
_TOP_PERCENTILE = 99.8  # of the head's height, which passes over stray voxels
MIN_SLICES = 8
_NEGLIGIBLE = 0.1  # voxels
_ALL_TISSUE = 0.95  # of an image that is a crop from inside the tissue
# Noise and contrast set how well the brain's edges can agree, so a right answer is told by its
# peak: 1.46 to 5 times the agreement 6 mm beside it, against at most 1.15 for a wrong one.
_BESIDE_MM, _MIN_PEAK, _CHANCE = 6.0, 1.33, 0.01
_CHANCE_SDS = 3  # in noise, the agreement over N voxels has an SD of about 1 / √N
# An object with no detail, such as a gel, goes by its outline. Wrong answers for heads gave 0.78.
_MIN_OUTLINE_AGREEMENT = 0.9


@dataclass(frozen=True, eq=False)
class Alignment:
    """``matrix`` maps RAS mm of the reference to those of the other image.

    ``status`` is ``moved``, ``still`` (too little motion to matter), ``skipped`` or ``failed``;
    for the last three, the headers alone align the images.
    """

    matrix: np.ndarray
    status: str
    shift_mm: float = 0.0
    rotation_degrees: float = 0.0

    @property
    def registered(self) -> bool:
        """Whether the images themselves have shown the matrix to be right."""
        return self.status in ("moved", "still")


SKIPPED = Alignment(IDENTITY, "skipped")


@dataclass(frozen=True, eq=False)
class FixedImage:
    """An image prepared as the fixed side of registrations. ``scale`` is 1 for a human head.

    The whole ``head`` catches large motion. The ``core``, which leaves out the scalp, gives
    the precision: the scalp's layers differ by contrast, which shifts its apparent edge. Both
    leave out the neck, which the ``outline`` holds too.
    """

    image: Volume
    outline: Volume
    head: Volume
    core: Volume
    scale: float
    voxel_mm: float
    _levels: dict[tuple[float, float], Volume] = field(default_factory=dict)

    def at(self, size: float, fwhm: float = 0.0) -> Volume:
        """Return the image at about ``size`` mm, smoothed. All registrations share these."""
        if (size, fwhm) not in self._levels:
            level = self.at(size).smoothed(fwhm) if fwhm else self.image.coarsened(size)
            self._levels[size, fwhm] = level
        return self._levels[size, fwhm]

    @classmethod
    def prepare(cls, image: Volume, mask: Volume | None = None) -> "FixedImage":
        """Flatten the receive field and find the head; a brain ``mask`` replaces the core."""
        head = head_outline(image)
        extent = np.ptp(head.points(), axis=0).max() + head.grid.spacing.max()
        scale = min(float(extent) / _HEAD_MM, 1.0)
        depth = depth_below(head).data
        core = depth > min(_SCALP_MM * scale, depth.max() / 2)
        upper = above_neck(head)
        widened = head.with_data(dilated(head.data & upper))
        given = mask.resampled(head.grid) > 0 if mask else core & upper
        inner = head.with_data(given if given.any() else core)
        voxel_mm = float(image.grid.spacing.min())
        return cls(flattened(image, scale), head, widened, inner, scale, voxel_mm)


def crown_height(head: Volume) -> float:
    """Return the height of the top of an outline, in mm."""
    return float(np.percentile(positions(head.grid)[head.data][:, 2], _TOP_PERCENTILE))


def above_neck(head: Volume) -> np.ndarray:
    """Return the flags of the voxels of an outline's grid that lie as high as the brain does."""
    return positions(head.grid)[..., 2] > crown_height(head) - ABOVE_NECK_MM


def flattened(image: Volume, scale: float) -> Volume:
    """Return the image at the finest working resolution, divided by its local tissue level."""
    image = image.coarsened(_LEVELS[-1][0] * scale)
    image = image.with_data(np.maximum(image.data, 0))
    coarse = image.coarsened(_RECEIVE_FWHM_MM * scale / 6)
    level = coarse.smoothed(_RECEIVE_FWHM_MM * scale, bright(coarse.data))
    level = level.filled(level.data > 0) if level.data.any() else level.with_data(level.data + 1)
    return image.with_data(np.minimum(image.data / level.extended_to(image.grid), _MAX_BRIGHTNESS))


def edge_parallelism(first: np.ndarray, second: np.ndarray, percentile: float) -> float:
    """Return how well (D, N) gradients agree, in direction if not in sign: 0 by chance, 1 at best.

    Edges count by their strength, up to that ``percentile`` of all strengths.
    """
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    if not (edge := lengths > 0).any():
        return 0.0
    cosines = np.abs((first * second).sum(0))[edge] / lengths[edge]
    weights = np.minimum(lengths[edge], np.percentile(lengths[edge], percentile))
    chance = 0.5 if len(first) == 3 else 2 / np.pi  # the mean of that for random directions
    return max(float(np.average(cosines, weights=weights) - chance) / (1 - chance), 0.0)


def _agreement(
    fixed: Volume, mask: Volume, moving: Volume, matrix: np.ndarray, percentile: float, mm: float
) -> tuple[float, float]:
    """Return how well the edges coincide, and how well on average if moved ``mm`` off."""
    seen = moving.with_data(np.ones_like(moving.data)).resampled(fixed.grid, matrix) > 0.5
    inside = mask.labels_on(fixed.grid) & eroded(seen)
    first = np.stack(np.gradient(fixed.data))[:, inside]
    second = np.stack(np.gradient(moving.resampled(fixed.grid, matrix)))
    steps = np.maximum(np.rint(mm / fixed.grid.spacing), 2).astype(int)
    where = np.flatnonzero(inside)
    flat = second.reshape(3, -1)
    indices = np.arange(inside.size).reshape(inside.shape)
    beside = [
        edge_parallelism(
            first, flat.take(np.roll(indices, sign * step, axis).take(where), 1), percentile
        )
        for axis, step in enumerate(steps)
        for sign in (-1, 1)
    ]
    return edge_parallelism(first, second[:, inside], percentile), float(np.mean(beside))


def edge_agreement(
    reference: FixedImage, mask: Volume, aligned: Volume, voxel_mm: float
) -> tuple[float, bool]:
    """Return how well the edges of a flattened image agree, and whether clearly best as it lies."""
    size = max(voxel_mm, _LEVELS[-1][0] * reference.scale)
    fixed = reference.at(size)
    inside = mask.labels_on(fixed.grid)
    fixed = Box.around(inside, fixed.grid, _BESIDE_MM).cut(fixed.data)
    moving, beside_mm = aligned.coarsened(size), _BESIDE_MM * reference.scale
    agreement, beside = _agreement(fixed, mask, moving, IDENTITY, 50, beside_mm)
    chance = max(_CHANCE, _CHANCE_SDS / np.sqrt(np.count_nonzero(inside)))
    return agreement, agreement >= _MIN_PEAK * (beside + chance)


def refine(
    reference: FixedImage,
    mask: Volume,
    flat: Volume,
    matrix: np.ndarray,
    size: float,
    samples: int,
    first_step: float = 0.5,
) -> np.ndarray:
    """Improve ``matrix`` at one resolution, beginning with a step of so many voxels."""
    fixed = reference.at(size)
    moving = flat.coarsened(size)
    fwhm = max(fixed.grid.spacing.min(), moving.grid.spacing.min())
    inside = mask.labels_on(fixed.grid)
    # Outer slices see no neighbours on one side, which pulls a slab's tilt.
    interior = np.pad(inside[1:-1, 1:-1, 1:-1], 1)
    region = fixed.with_data(interior if interior.any() else inside)
    fixed, moving = reference.at(size, fwhm), moving.smoothed(fwhm)
    return maximise_information(
        fixed, region, moving, matrix, "rigid", samples, size * _PRECISION, first_step
    )


def _search(reference: FixedImage, flat: Volume, voxel_mm: float) -> np.ndarray | None:
    """Return the matrix, or None if the images cannot be made to agree."""
    levels = [(size * reference.scale, samples) for size, samples in _LEVELS]
    finer = [level for level in levels[1:] if level[0] > voxel_mm / 2] or levels[:1]
    judged_at = max(voxel_mm, levels[1][0])
    fixed, moving = reference.at(judged_at), flat.coarsened(judged_at)
    start = refine(reference, reference.head, flat, IDENTITY, *levels[0])

    def attempt(mask: Volume, percentile: float) -> tuple[np.ndarray, float, float]:
        matrix = start
        for level, first_step in zip(finer, _FIRST_STEPS, strict=False):
            matrix = refine(reference, mask, flat, matrix, *level, first_step)
        return matrix, *_agreement(
            fixed, mask, moving, matrix, percentile, _BESIDE_MM * reference.scale
        )

    matrix, agreement, beside = attempt(reference.core, percentile=50)
    if agreement >= _MIN_PEAK * (beside + _CHANCE):
        return matrix
    matrix, agreement, _ = attempt(reference.head, percentile=100)
    return matrix if agreement >= _MIN_OUTLINE_AGREEMENT else None


def register(reference: FixedImage, image: Volume, flat: Volume | None = None) -> Alignment:
    """Find the rigid motion between the reference and another image of the same head.

    ``flat`` is that image ``flattened``, if the caller has it.
    """
    if min(*reference.image.grid.shape, *image.grid.shape) < MIN_SLICES:
        return SKIPPED
    voxel_mm = max(float(image.grid.spacing.min()), reference.voxel_mm)
    try:
        matrix = _search(reference, flat or flattened(image, reference.scale), voxel_mm)
    except RuntimeError:
        return Alignment(IDENTITY, "failed")
    if matrix is None:
        # A crop from inside the tissue may simply hold nothing to register by.
        return (
            SKIPPED if reference.head.data.mean() > _ALL_TISSUE else Alignment(IDENTITY, "failed")
        )
    points = reference.core.points()
    moves = transform_points(matrix, points) - points
    shift = float(np.linalg.norm(moves.mean(0)))
    angle = float(np.rad2deg(Rotation.from_matrix(matrix[:3, :3]).magnitude()))
    if np.linalg.norm(moves, axis=1).mean() < _NEGLIGIBLE * voxel_mm:
        return Alignment(IDENTITY, "still", shift, angle)
    return Alignment(matrix, "moved", shift, angle)
