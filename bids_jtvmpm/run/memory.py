"""Estimate the memory that an acquisition needs."""

from ..planning.header_checks import check_images
from ..planning.plan import Acquisition
from ..settings import Settings

_BASE_BYTES = 0.5e9  # Python, the libraries and the template
_TOUCHED = 0.8  # of the solver's arrays; pages that hold only air are never touched
_FLOAT_BYTES = 4
_ECHO_BYTES = 2  # per voxel of an echo during the fit; the log-linear fit takes floats
_FINE_OVER_COARSE = 7  # all coarser grids together hold 1/8 + 1/64 + … = 1/7 of the voxels
_ALIGNING_VOLUMES = 5  # of floats, for the work on one series


def peak_memory(acquisition: Acquisition, settings: Settings) -> float:
    """Return the peak memory of a run, in bytes, or refuse its images by their headers."""
    voxels = check_images(acquisition)
    gains = _FLOAT_BYTES * sum(voxels.grids)

    # The fit holds the parameters twice, their quadratic, the weights, and coarser grids.
    # These are counted in volumes on the grid of the reference series.
    contrasts = len(acquisition.distinct)
    parameters = contrasts + 1
    quadratic = 3 * contrasts + 2  # the gradient, and the Hessian's diagonal and last row
    weights = 1
    coarse = (parameters + quadratic + weights) / _FINE_OVER_COARSE
    volumes = 2 * parameters + quadratic + weights + coarse
    if settings.refit:
        volumes += parameters
    if not settings.regularised:  # beside the pilot's result
        volumes += parameters + quadratic
    echoes = voxels.total * (_FLOAT_BYTES if settings.method == "loglin" else _ECHO_BYTES)
    fitting = echoes + gains + _FLOAT_BYTES * _TOUCHED * volumes * voxels.grids[0]

    # Before that, the echoes are as they were read, beside a few volumes for the work on one.
    work = _FLOAT_BYTES * _ALIGNING_VOLUMES * max(voxels.grids)
    aligning = voxels.total * voxels.itemsize + gains + work
    return _BASE_BYTES + max(fitting, aligning)
