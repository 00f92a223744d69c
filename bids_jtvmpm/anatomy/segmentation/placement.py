"""Place the built-in template on a head, or find that this is no whole human head."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...geometry.grid import Grid, transform_points
from ...geometry.itk import maximise_information
from ...geometry.volume import Volume
from ...optional_steps import Mismatch, NotApplicable
from ..templates.built_in import priors

_MAX_VOXEL_MM = 4.5
_MIN_EXTENT_MM = 95.0
_BRAIN_DEPTH_MM = 140.0  # from the top of the scalp down
_PITCHES = (0, -25, 25)  # degrees; heads are tilted most about this axis
_FIRST_SCALE = 0.92  # the template is larger than most brains
_SCALP_MM = 10.0
_SCALES = (0.7, 1.3)
_MIN_COVERAGE = 0.85
_MIN_MATCH = 0.35
_MIN_LIKENESS = 0.35  # real heads gave 0.5 to 0.8, and wrong placements of them 0.25 to 0.4
_MAX_LOSS = 0.05


@dataclass(frozen=True, eq=False)
class Placement:
    """``matrix`` maps template mm to the head's; ``match`` is the correlation of the two."""

    matrix: np.ndarray
    match: float


def rimmed(brain: Volume) -> Volume:
    """Return a brain mask with the dark rim around it, which anchors a registration."""
    steps = max(round(4 / brain.grid.spacing.min()), 1)
    return brain.with_data(ndimage.binary_dilation(brain.data > 0.5, iterations=steps))


def check_size(head: Volume, grid: Grid) -> None:
    """Raise NotApplicable for small animals, slabs, and voxels too large to tell tissues apart."""
    if grid.spacing.max() > _MAX_VOXEL_MM:
        raise NotApplicable(f"voxels above {_MAX_VOXEL_MM} mm do not resolve the tissues")
    if (np.ptp(np.argwhere(head.data), axis=0) * head.grid.spacing).min() < _MIN_EXTENT_MM:
        raise NotApplicable("the tissue in view is too small or too thin for a whole human brain")


def _starts(head: Volume) -> list[np.ndarray]:
    points = head.points()
    centre = points[points[:, 2] > np.percentile(points[:, 2], 99.8) - _BRAIN_DEPTH_MM].mean(0)
    own_centre = rimmed(priors().brain).points().mean(0)
    starts = []
    for pitch in _PITCHES:
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        matrix[:3, :3] *= _FIRST_SCALE
        matrix[:3, 3] = centre - matrix[:3, :3] @ own_centre
        starts.append(matrix)
    return starts


def refine(
    fixed: Volume, brain: Volume, contrast: Volume, matrix: np.ndarray, size: float, kind: str
) -> Placement:
    """Improve the matrix from a template's mm to the head's, at a resolution of ``size`` mm."""
    fixed, brain, moving = (one.coarsened(size) for one in (fixed, brain, contrast))
    mask, moving = rimmed(brain), moving.smoothed(size)

    def scored(candidate: np.ndarray) -> Placement:
        pair = fixed.data[mask.data], moving.resampled(fixed.grid, candidate)[mask.data]
        return Placement(candidate, float(np.corrcoef(*pair)[0, 1]) if np.ptp(pair[1]) else 0.0)

    try:
        found = maximise_information(fixed, mask, moving, matrix, kind, int(8e4 / size), size / 60)
    except RuntimeError:
        return Placement(matrix, 0.0)
    before, after = scored(matrix), scored(found)
    # Mutual information has a second peak with the brain's edge on the scalp.
    return before if after.match < before.match - _MAX_LOSS else after


def _has_human_size(placement: Placement) -> bool:
    scales = np.linalg.svd(placement.matrix[:3, :3], compute_uv=False)
    return bool(_SCALES[0] <= scales.min() and scales.max() <= _SCALES[1])


def below_scalp(head: Volume, grid: Grid) -> np.ndarray:
    """Return the voxels of ``grid`` that lie too deep in the head to be scalp."""
    spacing = head.grid.spacing
    depth = ndimage.distance_transform_edt(head.data, spacing) - spacing.mean() / 2
    return head.with_data(depth).extended_to(grid) > _SCALP_MM


def _likeness(contrast: Volume, placement: Placement) -> float:
    """Return the correlation of the detail inside the brain, to which no outline adds."""
    template, brain = (one.coarsened(4.0) for one in (priors().t1w, priors().brain))
    inside = brain.data > 0.9
    placed = template.with_data(contrast.coarsened(4.0).resampled(template.grid, placement.matrix))
    details = [
        (one.smoothed(6, inside).data - one.smoothed(30, inside).data)[inside]
        for one in (template, placed)
    ]
    return float(np.corrcoef(*details)[0, 1]) if np.ptp(details[1]) else 0.0


def place_template(contrast: Volume, head: Volume, pool: Executor) -> Placement:
    """Register the template to a map that is bright in WM and zero in air, such as MTsat."""
    template = priors().t1w, priors().brain
    # While the template is still far off, the scalp's edge would attract that of its brain.
    peeled = contrast.with_data(contrast.data * below_scalp(head, contrast.grid))
    best = max(
        pool.map(lambda start: refine(*template, peeled, start, 8.0, "similarity"), _starts(head)),
        key=lambda placement: (_has_human_size(placement), _likeness(contrast, placement)),
    )
    best = refine(*template, peeled, best.matrix, 6.0, "affine")
    best = refine(*template, contrast, best.matrix, 4.0, "affine")
    alike = best.match >= _MIN_MATCH and _likeness(contrast, best) >= _MIN_LIKENESS
    if not alike or not _has_human_size(best):
        raise Mismatch("the maps do not match the template of an adult human brain")
    to_indices = np.linalg.inv(contrast.grid.affine) @ best.matrix
    brain = priors().brain
    indices = transform_points(to_indices, brain.with_data(brain.data > 0.5).points())
    in_view = ((indices > -0.5) & (indices < np.array(contrast.grid.shape) - 0.5)).all(1).mean()
    if in_view < _MIN_COVERAGE:
        raise NotApplicable(f"only {in_view:.0%} of the brain is in view")
    return best
