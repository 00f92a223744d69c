"""Diffeomorphic warps between two images on one grid, each as a pair of ITK transforms.

The first of a pair maps points of the fixed image to the moving one, and the second maps back.
"""

import contextlib
import importlib.util
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk

from ...geometry.grid import Grid
from ...geometry.itk import inverse_of, resample, to_image
from ...geometry.volume import Volume

_SYN_ITERATIONS = (40, 20, 5)  # from the coarsest grid to the finest
_UPDATE_SD = 1.5  # in voxels, by which each update of the demons is smoothed
_HISTOGRAM_BINS, _MATCHED_QUANTILES = 256, 7


class Round(NamedTuple):
    """So many iterations of the demons at one voxel size.

    After each, the whole field is smoothed by an SD of ``stiffness`` voxels, which pulls it back.
    """

    voxel_mm: float
    iterations: int
    stiffness: float


# The coarse rounds are slack, so that they follow a ventricle to several times its volume. A slack
# last round would make the Jacobian too rough for modulation to keep volumes.
SLACK = (Round(8.0, 50, 0.5), Round(4.0, 40, 0.6), Round(2.0, 15, 1.0))
STIFF = (Round(8.0, 30, 1.0), Round(4.0, 40, 1.0), Round(2.0, 25, 1.0))


def syn_is_installed() -> bool:
    """Tell whether antspyx is there, without the seconds that its import takes."""
    with contextlib.suppress(ValueError):
        spec = importlib.util.find_spec("ants")
        return bool(spec and spec.origin)  # which a mere folder of that name lacks
    return False


def has_syn(threads: int) -> bool:
    """Tell whether antspyx works here. It reads its settings when it is first imported."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads)
    os.environ["ANTS_RANDOM_SEED"] = "1"
    try:
        return syn_is_installed() and bool(importlib.import_module("ants"))
    except ImportError:
        return False


def syn(fixed: Volume, moving: Volume) -> list[Any]:
    """Register by ANTs' symmetric normalisation (Avants et al. 2008)."""
    import ants

    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{name}.nii")) for name in ("fixed", "moving")]
        for volume, path in zip((fixed, moving), paths, strict=True):
            sitk.WriteImage(to_image(volume), path)
        result = ants.registration(
            *map(ants.image_read, paths),
            type_of_transform="SyNOnly",
            initial_transform="identity",
            reg_iterations=_SYN_ITERATIONS,
            outprefix=str(Path(folder, "syn")),
        )
        fields = [  # ANTs lists affine matrices beside them
            next(path for path in result[key] if path.endswith(".nii.gz"))
            for key in ("fwdtransforms", "invtransforms")
        ]
        return [
            sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
            for path in fields
        ]


def on_scale_of(fixed: Volume, moving: Volume) -> Volume:
    """Return an image with the histogram of another, since demons compare the values themselves."""
    matched = sitk.HistogramMatching(
        to_image(moving), to_image(fixed), _HISTOGRAM_BINS, _MATCHED_QUANTILES
    )
    return moving.with_data(sitk.GetArrayFromImage(matched))


def completed(fixed: Volume, moving: Volume, view: Grid, to_head: np.ndarray) -> Volume:
    """Fill ``moving`` with the template where the scan has no ``view``, so that no cut moves it.

    Both images lie on one grid, whose mm ``to_head`` maps to those of the view.
    """
    in_view = Volume(np.ones(view.shape, bool), view).labels_on(fixed.grid, to_head)
    return moving.with_data(np.where(in_view, moving.data, fixed.data))


def demons(
    fixed: Volume, moving: Volume, threads: int, rounds: Sequence[Round] = SLACK
) -> list[Any]:
    """Register images of one scale by diffeomorphic demons (Vercauteren et al. 2009)."""
    method = sitk.DiffeomorphicDemonsRegistrationFilter()
    method.SmoothUpdateFieldOn()
    method.SetUpdateFieldStandardDeviations(_UPDATE_SD)
    method.SetMaximumRMSError(0)  # a fixed count of steps is the same with any number of threads
    method.SetNumberOfThreads(threads)
    field = None
    for voxel_mm, iterations, stiffness in rounds:
        coarse_fixed = to_image(fixed.coarsened(voxel_mm))
        coarse_moving = to_image(moving.coarsened(voxel_mm))
        method.SetNumberOfIterations(iterations)
        method.SetStandardDeviations(stiffness)
        if field is None:
            field = method.Execute(coarse_fixed, coarse_moving)
        else:
            start = sitk.Resample(field, coarse_fixed, useNearestNeighborExtrapolator=True)
            field = method.Execute(coarse_fixed, coarse_moving, start)
    warp = sitk.DisplacementFieldTransform(field)
    return [warp, inverse_of(warp)]


def demons_then_syn(
    fixed: Volume, moving: Volume, threads: int, rounds: Sequence[Round]
) -> list[Any]:
    """Let SyN take the place of the demons' last round. Alone, it leaves ventricles too narrow."""
    coarse, coarse_back = demons(fixed, moving, threads, rounds[:-1])
    fine, fine_back = syn(fixed, fixed.with_data(resample(moving, fixed.grid, coarse, threads)))
    image = to_image(fixed)
    geometry = image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()
    fields = (  # a composite applies its last transform first
        sitk.TransformToDisplacementField(
            sitk.CompositeTransform(both), sitk.sitkVectorFloat64, *geometry
        )
        for both in ([coarse, fine], [fine_back, coarse_back])
    )
    return list(map(sitk.DisplacementFieldTransform, fields))
