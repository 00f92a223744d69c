"""Register a brain to a template: affine, and then with a diffeomorphic warp."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...geometry.box import Box
from ...geometry.grid import Grid
from ...geometry.itk import mapped_indices, to_transform
from ...geometry.volume import Volume
from ...optional_steps import Mismatch
from ..segmentation.head import Anatomy
from ..segmentation.placement import Placement, refine
from ..segmentation.tissues import Tissues
from . import warps
from .built_in import WORKING_MM, priors
from .references import Template

_MIN_MATCH = 0.6
_BRIGHTNESS = np.array([0.7, 1.0, 0.3], np.float32)  # of GM, WM and CSF in a T1w template
_MARGIN_MM = 12.0


@dataclass(frozen=True, eq=False)
class Normalisation:
    """ITK transforms of points, from the template to the head and back, and what made them."""

    to_head: Any
    to_template: Any
    method: str
    match: float


def _affine(brain: Volume, start: np.ndarray, template: Template) -> Placement:
    image, mask = template.image, template.mask
    own = priors().brain
    points = [one.with_data(one.data > 0.5).points() for one in (mask, own)]
    # Templates differ in origin and size, so first lay this one over the built-in one.
    to_built_in = np.eye(4)
    to_built_in[:3, :3] *= np.sqrt(points[1].var(0).sum() / points[0].var(0).sum())
    to_built_in[:3, 3] = points[1].mean(0) - to_built_in[:3, :3] @ points[0].mean(0)
    placement = refine(image, mask, brain, start @ to_built_in, 4.0, "affine")
    placement = refine(image, mask, brain, placement.matrix, WORKING_MM, "affine")
    if placement.match < _MIN_MATCH:
        raise Mismatch(f"the brain does not match {template.name}")
    return placement


def _as_t1w(tissues: Tissues, grid: Grid) -> Volume:
    """Return the tissues with a template's contrast, so that no map's level moves the warp."""
    return Volume(tissues.volume(_BRIGHTNESS @ tissues.probabilities), grid).coarsened(WORKING_MM)


def normalise(
    anatomy: Anatomy, grid: Grid, template: Template, kind: str | None, threads: int
) -> Normalisation:
    """Register the tissues, which lie on ``grid``.

    ``kind`` is ``affine``, ``nonlinear``, or None for a warp only where antspyx is installed.
    """
    brain = _as_t1w(anatomy.tissues, grid)
    placement = _affine(brain, anatomy.placement.matrix, template)
    forward, back = to_transform(placement.matrix), to_transform(np.linalg.inv(placement.matrix))
    syn = kind != "affine" and warps.has_syn(threads)
    if not syn and kind != "nonlinear":
        return Normalisation(forward, back, "affine (SimpleITK)", placement.match)
    box = Box.around(template.mask.data > 0, template.mask.grid, _MARGIN_MM)
    fixed = box.cut(template.image.data)
    moving = fixed.with_data(brain.resampled(fixed.grid, placement.matrix))
    warp, unwarp = warps.syn(fixed, moving) if syn else warps.demons(fixed, moving, threads)
    stretch = warps.jacobian(mapped_indices(warp, fixed.grid, fixed.grid))
    if stretch[box.cut(template.mask.data).data > 0.5].min() <= 0:
        raise Mismatch(f"the warp to {template.name} folds the brain")
    # A composite applies its last transform first.
    return Normalisation(
        sitk.CompositeTransform([forward, warp]),
        sitk.CompositeTransform([unwarp, back]),
        "affine (SimpleITK) and " + ("SyN (ANTs)" if syn else "diffeomorphic demons (SimpleITK)"),
        placement.match,
    )
