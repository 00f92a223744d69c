"""Rigid registration between images of one head, whatever their contrast."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from .box import Box
from .edges import EdgePair
from .grid import IDENTITY, transform_points
from .itk import maximise_information
from .masks import dilated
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
_LEAST_SHARED = 0.15  # real heads and slabs gave 0.5 or more, and drifts of phantoms under 0.1
_DETAIL, _OUTLINE = 50, 100  # the percentile of strength up to which an edge counts for more
# An object with no detail, such as a gel, goes by its outline, blurred by these FWHM in voxels.
_BLURS = (2.5, 4.0)
_MIN_OUTLINE_AGREEMENT = 0.95  # plain objects gave 0.99 or more, and wrong answers for heads 0.92
_LEAST_GAIN = 0.004  # in overlap; a shift by a third of a voxel gives this, and noise up to 0.003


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
    level = coarse.level(_RECEIVE_FWHM_MM * scale, bright(coarse.data))
    return image.with_data(np.minimum(image.data / level.extended_to(image.grid), _MAX_BRIGHTNESS))


def _peak(pair: EdgePair, scale: float) -> tuple[float, bool]:
    """Return how well the detail of two images agrees, and whether clearly best as they lie."""
    agreement = pair.parallelism(_DETAIL)
    beside = pair.parallelism_beside(_DETAIL, _BESIDE_MM * scale)
    chance = max(_CHANCE, _CHANCE_SDS / np.sqrt(max(pair.voxels, 1)))
    return agreement, bool(agreement >= _MIN_PEAK * (beside + chance))


def edge_agreement(
    reference: FixedImage, mask: Volume, aligned: Volume, voxel_mm: float
) -> tuple[float, bool]:
    """Return how well the edges of a flattened image agree, and whether clearly best as it lies."""
    size = max(voxel_mm, _LEVELS[-1][0] * reference.scale)
    fixed = reference.at(size)
    fixed = Box.around(mask.labels_on(fixed.grid), fixed.grid, _BESIDE_MM).cut(fixed.data)
    return _peak(EdgePair(fixed, mask, aligned.coarsened(size), IDENTITY), reference.scale)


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


def _by_detail(
    reference: FixedImage, fixed: Volume, moving: Volume, matrix: np.ndarray
) -> np.ndarray | None:
    """Return the motion that the detail within the object confirms, or None if it confirms none.

    A search drifts along any symmetry of the object, as along tubes. So the images must also share
    some detail in the direction of the motion.
    """
    edges = EdgePair(fixed, reference.core, moving, matrix)
    is_clear = _peak(edges, reference.scale)[1]
    return matrix if is_clear and edges.shared_along_motion() > _LEAST_SHARED else None


def outline_verdict(fixed: Volume, mask: Volume, before: Volume, after: Volume) -> str:
    """Return ``better``, ``no better`` or ``unclear``: how the strong edges agree after a move.

    It is unclear if they disagree in any case. A blur takes away the disagreement that noise
    causes, and leaves that of another shape, so the agreement is extrapolated from two blurs.
    """

    def edges(image: Volume, voxels: float) -> EdgePair:
        fwhm = voxels * float(fixed.grid.spacing.min())
        return EdgePair(fixed.smoothed(fwhm), mask, image.smoothed(fwhm), IDENTITY)

    gain = edges(after, _BLURS[1]).overlap() - edges(before, _BLURS[1]).overlap()
    verdict, best = ("better", after) if gain > _LEAST_GAIN else ("no better", before)
    sharper, softer = (edges(best, voxels).parallelism(_OUTLINE) for voxels in _BLURS)
    return verdict if 2 * softer - sharper >= _MIN_OUTLINE_AGREEMENT else "unclear"


def _by_outline(
    reference: FixedImage, fixed: Volume, moving: Volume, matrix: np.ndarray
) -> np.ndarray | None:
    """Return the motion that the outline confirms, which may be none; or None if it differs."""
    verdict = outline_verdict(fixed, reference.head, moving, moving.placed(matrix))
    return {"better": matrix, "no better": IDENTITY}.get(verdict)


def _search(reference: FixedImage, flat: Volume, voxel_mm: float) -> np.ndarray | None:
    """Return the matrix, or None if the images cannot be made to agree."""
    levels = [(size * reference.scale, samples) for size, samples in _LEVELS]
    finer = [level for level in levels[1:] if level[0] > voxel_mm / 2] or levels[:1]
    judged_at = max(voxel_mm, levels[1][0])
    fixed, moving = reference.at(judged_at), flat.coarsened(judged_at)
    start = refine(reference, reference.head, flat, IDENTITY, *levels[0])
    for mask, confirm in ((reference.core, _by_detail), (reference.head, _by_outline)):
        matrix = start
        for level, first_step in zip(finer, _FIRST_STEPS, strict=False):
            matrix = refine(reference, mask, flat, matrix, *level, first_step)
        if (confirmed := confirm(reference, fixed, moving, matrix)) is not None:
            return confirmed
    return None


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
