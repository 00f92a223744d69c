"""Express a transform between two files in the worlds that ITK and ANTs give those files.

We follow the sform. ITK takes the qform instead unless the sform has code 1 or agrees with it,
and has its own default where a file has neither.
"""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..geometry.itk import to_field_transform, to_transform
from ..geometry.warp import Warp
from ..images.reading import read_header


def _to_itk_world(path: Path) -> np.ndarray:
    """Return the (4, 4) matrix from our RAS millimetres to those of ITK, also as RAS."""
    header = read_header(path, volume=0)
    if header.oriented and not header.has_two_geometries:
        return np.eye(4)
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:  # then no ITK tool can apply a transform to this file
        return np.eye(4)
    rank = reader.GetDimension()
    axes = np.reshape(reader.GetDirection(), (rank, rank)) * reader.GetSpacing()
    spatial = min(rank, 3)
    theirs = np.eye(4)
    theirs[:spatial, :spatial] = axes[:spatial, :spatial]
    theirs[:spatial, 3] = reader.GetOrigin()[:spatial]
    return np.diag([-1, -1, 1, 1]) @ theirs @ np.linalg.inv(header.stored_affine)


def between_files(matrix: np.ndarray, fixed: Path, moving: Path) -> np.ndarray:
    """Return a (4, 4) RAS matrix from points of ``fixed`` to those of ``moving``, for ITK."""
    return _to_itk_world(moving) @ matrix @ np.linalg.inv(_to_itk_world(fixed))


def warp_between_files(warp: Warp, matrix: np.ndarray, fixed: Path, moving: Path) -> Any:
    """Return an ITK transform from points of ``fixed``, by a warp and then a (4, 4) RAS matrix."""
    to_itk = _to_itk_world(fixed)
    in_itk_world = Warp(warp.field @ to_itk[:3, :3].T, warp.grid.placed(np.linalg.inv(to_itk)))
    rigid = to_transform(between_files(matrix, fixed, moving))
    return sitk.CompositeTransform([rigid, to_field_transform(in_itk_world)])  # the last goes first
