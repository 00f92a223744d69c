"""Estimate the memory that an acquisition needs."""

from ..planning.header_checks import check_images
from ..planning.plan import Acquisition
from ..settings import Settings

_BASE_BYTES = 0.5e9  # Python, the libraries and the template
_TOUCHED = 0.8  # of the solver's arrays; pages that hold only air are never touched


def peak_memory(acquisition: Acquisition, settings: Settings) -> float:
    """Return the peak memory of a run, in bytes, or refuse its images by their headers."""
    voxels = check_images(acquisition)
    contrasts, reference = len(acquisition.distinct), voxels.grids[0]
    parameters, quadratic, gains = contrasts + 1, 3 * contrasts + 2, 4 * sum(voxels.grids)
    # The fit holds the parameters twice, their quadratic, the weights, and coarser grids.
    volumes = 2 * parameters + quadratic + 1 + (parameters + quadratic + 1) / 7
    volumes += parameters * settings.refit
    if not settings.regularised:  # beside the pilot's result
        volumes += parameters + quadratic
    echoes = voxels.total * (4 if settings.method == "loglin" else 2)
    fitting = echoes + gains + 4 * _TOUCHED * volumes * reference
    # Before that, the echoes are as they were read, beside a few volumes for the work on one.
    aligning = voxels.total * voxels.itemsize + gains + 4 * 5 * max(voxels.grids)
    return _BASE_BYTES + max(fitting, aligning)
