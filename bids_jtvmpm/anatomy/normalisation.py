"""Register a brain to a template: affine, and SyN where antspyx is installed."""

import importlib.util
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..space.itk import to_image, to_transform
from ..space.volume import Volume
from .placement import Mismatch, refine
from .references import Template
from .template import WORKING_MM, priors

_MIN_MATCH = 0.6


@dataclass(frozen=True, eq=False)
class Normalisation:
    """ITK transforms of points, from the template to the head and back, and what made them."""

    to_head: Any
    to_template: Any
    method: str
    match: float


def _has_syn() -> bool:
    return importlib.util.find_spec("ants") is not None


def _deformations(fixed: Volume, moving: Volume, threads: int) -> list[Any]:
    """Return SyN's displacement fields on the fixed grid, forward and inverse."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads)
    os.environ["ANTS_RANDOM_SEED"] = "1"
    import ants

    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{name}.nii")) for name in ("fixed", "moving")]
        for volume, path in zip((fixed, moving), paths, strict=True):
            sitk.WriteImage(to_image(volume), path)
        result = ants.registration(
            *map(ants.image_read, paths),
            type_of_transform="SyNOnly",
            initial_transform="identity",
            reg_iterations=(40, 20, 5),
            outprefix=str(Path(folder, "syn")),
        )
        fields = [
            next(path for path in result[key] if path.endswith(".nii.gz"))
            for key in ("fwdtransforms", "invtransforms")
        ]
        return [
            sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
            for path in fields
        ]


def normalise(brain: Volume, start: np.ndarray, template: Template, threads: int) -> Normalisation:
    """Register a masked map that is bright in WM; ``start`` places the built-in template on it."""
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
    forward, back = to_transform(placement.matrix), to_transform(np.linalg.inv(placement.matrix))
    if not _has_syn():
        return Normalisation(forward, back, "affine (SimpleITK)", placement.match)
    moving = image.with_data(brain.coarsened(WORKING_MM).resampled(image.grid, placement.matrix))
    warp, unwarp = _deformations(image, moving, threads)
    # A composite applies its last transform first.
    forward, back = (
        sitk.CompositeTransform([forward, warp]),
        sitk.CompositeTransform([unwarp, back]),
    )
    return Normalisation(forward, back, "affine (SimpleITK) and SyN (ANTs)", placement.match)
