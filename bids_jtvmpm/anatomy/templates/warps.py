"""Diffeomorphic warps between two images on one grid, each as a pair of ITK transforms.

The first of a pair maps points of the fixed image to the moving one, and the second maps back.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...geometry.itk import to_image
from ...geometry.volume import Volume

_LEVELS = ((8.0, 30), (4.0, 40), (2.0, 25))  # voxel size in mm, iterations
_FLUID, _ELASTIC = 1.5, 1.0  # SD in voxels by which each update, and their sum, is smoothed


def has_syn(threads: int) -> bool:
    """Tell whether antspyx works here. It reads its settings when it is first imported."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads)
    os.environ["ANTS_RANDOM_SEED"] = "1"
    try:
        import ants
    except ImportError:
        return False
    return hasattr(ants, "registration")  # any folder of that name can be imported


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


def demons(fixed: Volume, moving: Volume, threads: int) -> list[Any]:
    """Register images of like contrast by diffeomorphic demons (Vercauteren et al. 2009)."""
    matched = sitk.HistogramMatching(to_image(moving), to_image(fixed), 256, 7)
    moving = moving.with_data(sitk.GetArrayFromImage(matched))
    method, field = sitk.DiffeomorphicDemonsRegistrationFilter(), None
    method.SmoothUpdateFieldOn()
    method.SetUpdateFieldStandardDeviations(_FLUID)
    method.SetStandardDeviations(_ELASTIC)
    method.SetMaximumRMSError(0)  # a fixed count of steps is the same with any number of threads
    method.SetNumberOfThreads(threads)
    for size, iterations in _LEVELS:
        pair = [to_image(one.coarsened(size)) for one in (fixed, moving)]
        start: list[Any] = []
        if field is not None:
            start = [sitk.Resample(field, pair[0], useNearestNeighborExtrapolator=True)]
        method.SetNumberOfIterations(iterations)
        field = method.Execute(*pair, *start)
    inverse = sitk.InvertDisplacementField(field, 20, 0.02, 0.001, False)
    return [sitk.DisplacementFieldTransform(one) for one in (field, inverse)]


def jacobian(indices: np.ndarray) -> np.ndarray:
    """Return the (Z, Y, X) determinant of (3, Z, Y, X) positions, in voxels per voxel."""
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(row) for row in indices)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
