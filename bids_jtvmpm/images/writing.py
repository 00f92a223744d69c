"""Write compressed NIfTI images, with floats rounded so that they compress better."""

from pathlib import Path

import numpy as np
from isal import igzip

from .reading import Header

_SLAB_VOXELS = 2**17  # written at a time, so that they stay in the cache
_MANTISSA_BITS = 23  # of float32
_SAFE_TO_ROUND = 1e38  # below the largest float32, 3.4e38, by more than rounding can add
_GEOMETRY_KEYS = (
    "pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z",
    "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z",
)  # fmt: skip


def rounded(data: np.ndarray, bits: int | None) -> np.ndarray:
    """Return floats as float32 at the nearest value with ``bits`` of mantissa; others unchanged."""
    if bits is None or bits >= _MANTISSA_BITS or data.dtype.kind != "f":
        return data
    result = data.astype(np.float32)
    # On the bit pattern, add half of the last bit that is kept, and clear all below that bit.
    step = 1 << (_MANTISSA_BITS - bits)
    pattern = result.view(np.uint32)
    pattern += np.uint32(step // 2)
    pattern &= np.uint32(2**32 - step)
    # The carry would turn the largest floats into infinity, and some NaN into numbers.
    if not (np.abs(data.min()) < _SAFE_TO_ROUND and data.max() < _SAFE_TO_ROUND):
        np.copyto(result, data, where=~(np.isfinite(result) & np.isfinite(data)))
    return result


def write_image(path: Path, data: np.ndarray, like: Header, bits: int | None = None) -> None:
    """Write (Z, Y, X) data with the axes and the geometry of ``like``.

    Floats keep ``bits`` of mantissa, if that is given. The write is not atomic.
    """
    header = type(like.nifti)()
    stored = like.as_stored(data.view(np.uint8) if data.dtype == bool else data)
    header.set_data_shape(stored.shape)
    header.set_data_dtype(stored.dtype if stored.dtype in (np.uint8, np.uint16) else np.float32)
    for key in _GEOMETRY_KEYS:
        header[key] = like.nifti[key]
    if like.has_two_geometries:  # tools differ in which they take, so both state the one we used
        header.set_qform(header.get_sform(), int(header["sform_code"]))
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    path.parent.mkdir(parents=True, exist_ok=True)
    step = max(_SLAB_VOXELS // stored[..., 0].size, 1)
    with igzip.IGzipFile(path, "wb", compresslevel=1, mtime=0) as stream:
        header.write_to(stream)
        for first in range(0, stored.shape[2], step):
            slab = np.ascontiguousarray(
                stored[..., first : first + step].T, header.get_data_dtype()
            )
            stream.write(rounded(slab, bits).data.cast("B"))
