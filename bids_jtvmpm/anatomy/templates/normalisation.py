"""Register a brain to a template: affine, and then with a diffeomorphic warp."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...geometry.box import Box
from ...geometry.itk import mapped_indices, to_transform
from ...geometry.volume import Volume
from ...geometry.warp import jacobian
from ...optional_steps import Mismatch
from ..segmentation.head import Anatomy
from ..segmentation.placement import Placement, refine
from . import warps
from .built_in import WORKING_MM, priors
from .references import Template

_COARSE_MM = 4.0  # the voxel size of the first affine round
_MIN_MATCH = 0.6  # the correlation with the template after the affine rounds
_MARGIN_MM = 12.0  # around the template's brain, within which the warp is sought


@dataclass(frozen=True, eq=False)
class Normalisation:
    """ITK transforms of points, from the template to the head and back, and what made them."""

    to_head: Any
    to_template: Any
    method: str
    match: float
    template: Template


def _onto_built_in(template: Template) -> np.ndarray:
    """Return the matrix from a template's mm to the built-in one's, by centre and size of brain."""
    points, built_in_points = (
        mask.with_data(mask.data > 0.5).points() for mask in (template.mask, priors().brain)
    )
    matrix = np.eye(4)
    matrix[:3, :3] *= np.sqrt(built_in_points.var(0).sum() / points.var(0).sum())
    matrix[:3, 3] = built_in_points.mean(0) - matrix[:3, :3] @ points.mean(0)
    return matrix


def _affine(brain: Volume, built_in_to_head: np.ndarray, template: Template) -> Placement:
    """Register ``template`` to the brain, starting from the built-in template's placement."""
    image, mask = template.image, template.mask
    # Templates differ in origin and size, so first lay this one over the built-in one.
    start = built_in_to_head @ _onto_built_in(template)
    placement = refine(image, mask, brain, start, _COARSE_MM, "affine")
    placement = refine(image, mask, brain, placement.matrix, WORKING_MM, "affine")
    if placement.match < _MIN_MATCH:
        raise Mismatch(f"the brain does not match {template.name}")
    return placement


def normalise(anatomy: Anatomy, template: Template, kind: str, threads: int) -> Normalisation:
    """Register the tissues to a template, or raise Mismatch.

    ``kind`` is ``affine`` or ``nonlinear``. The warp is found by demons, and finished by SyN if
    antspyx is installed. It acts within the template's space.
    """
    brain = anatomy.as_t1w
    placement = _affine(brain, anatomy.placement.matrix, template)
    to_head = to_transform(placement.matrix)
    to_template = to_transform(np.linalg.inv(placement.matrix))
    if kind == "affine":
        return Normalisation(to_head, to_template, "affine (SimpleITK)", placement.match, template)

    box = Box.around(template.mask.data > 0, template.mask.grid, _MARGIN_MM)
    fixed = box.cut(template.image.data)
    moving = warps.on_scale_of(
        fixed, fixed.with_data(brain.resampled(fixed.grid, placement.matrix))
    )
    moving = warps.completed(fixed, moving, brain.grid, placement.matrix)
    in_brain = box.cut(template.mask.data).data > 0.5
    use_syn = warps.has_syn(threads)
    register = warps.demons_then_syn if use_syn else warps.demons
    for rounds in (warps.SLACK, warps.STIFF):
        warp, unwarp = register(fixed, moving, threads, rounds)
        if jacobian(mapped_indices(warp, fixed.grid, fixed.grid))[in_brain].min() > 0:
            break
    else:
        raise Mismatch(
            f"the warp to {template.name} folds the brain, which --normalisation affine avoids"
        )
    method = "diffeomorphic demons (SimpleITK)" + (", then SyN (ANTs)" if use_syn else "")
    # A composite applies its last transform first.
    return Normalisation(
        sitk.CompositeTransform([to_head, warp]),
        sitk.CompositeTransform([unwarp, to_template]),
        f"affine (SimpleITK) and {method}",
        placement.match,
        template,
    )
