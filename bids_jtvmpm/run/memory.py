"""Estimate the memory that an acquisition needs."""

from ..dataset.plan import Acquisition
from ..dataset.preflight import check_images

_BASE_BYTES = 0.45e9  # Python, the libraries and the template


def peak_memory(acquisition: Acquisition) -> float:
    """Return the peak memory of a run, in bytes, or refuse its images by their headers."""
    voxels = check_images(acquisition)
    series, reference = len(voxels.grids), voxels.grids[0]
    gains = sum(voxels.grids) if acquisition.receive else 0
    # The peak is in the fit. It holds the parameters twice, their quadratic (3C + 2 volumes),
    # the weights, and a seventh as much again on coarser grids.
    solver = (2 * (series + 1) + (3 * series + 2) + 1 + (4 * series + 4) / 7) * reference
    return _BASE_BYTES + 4 * (voxels.total + gains + solver)
