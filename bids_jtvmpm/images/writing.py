"""Write NIfTI images."""

from pathlib import Path

import numpy as np
from isal import igzip

from .reading import Header

_SLAB_VOXELS = 2**17


def rounded(data: np.ndarray, bits: int | None) -> np.ndarray:
    """Return floats as float32 at the nearest value with ``bits`` of mantissa; others unchanged."""
    if bits is None or bits >= 23 or data.dtype.kind != "f":
        return data
    result, step = data.astype(np.float32), 1 << (23 - bits)
    pattern = result.view(np.uint32)
    pattern += np.uint32(step // 2)
    pattern &= np.uint32(2**32 - step)
    # The carry would turn the largest floats into infinity, and some NaN into numbers.
    if not (np.abs(data.min()) < 1e38 and data.max() < 1e38):
        np.copyto(result, data, where=~(np.isfinite(result) & np.isfinite(data)))
    return result


def write_image(path: Path, data: np.ndarray, like: Header, bits: int | None = None) -> None:
    """Write (Z, Y, X) data with the axes and the geometry of ``like``. Not atomic."""
    header = type(like.nifti)()
    geometry = ["pixdim", "xyzt_units", "qform_code", "sform_code", *(f"srow_{a}" for a in "xyz")]
    geometry += [f"quatern_{a}" for a in "bcd"] + [f"qoffset_{a}" for a in "xyz"]
    stored = like.as_stored(data.view(np.uint8) if data.dtype == bool else data)
    header.set_data_shape(stored.shape)
    header.set_data_dtype(np.uint8 if stored.dtype == np.uint8 else np.float32)
    for key in geometry:
        header[key] = like.nifti[key]
    if like.has_two_geometries:  # tools differ in which they take, so both state the one we used
        header.set_qform(header.get_sform(), int(header["sform_code"]))
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    path.parent.mkdir(parents=True, exist_ok=True)
    step = max(_SLAB_VOXELS // stored[..., 0].size, 1)
    with igzip.IGzipFile(path, "wb", compresslevel=1, mtime=0) as stream:
        header.write_to(stream)
        for first in range(0, stored.shape[2], step):  # in slabs, which stay in the cache
            slab = np.ascontiguousarray(
                stored[..., first : first + step].T, header.get_data_dtype()
            )
            stream.write(rounded(slab, bits).data.cast("B"))
