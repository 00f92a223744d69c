"""Check the images of a planned acquisition by their headers, and estimate its memory."""

from ..errors import Problems
from .images import read_header, read_headers
from .plan import Acquisition

_BASE_BYTES = 0.45e9  # Python, the libraries and the template


def check_images(acquisition: Acquisition) -> float:
    """Refuse images that cannot be fitted together; return the peak memory of a run, in bytes."""
    problems, voxels = Problems(), {}
    for path in acquisition.files():
        with problems.collect():
            voxels[path] = read_header(path).grid.size
    problems.raise_any()
    groups = [series.images for series in acquisition.series]
    for images in groups + ([acquisition.transmit.images] if acquisition.transmit else []):
        with problems.collect():
            read_headers(images)
    problems.raise_any()
    series, reference = len(groups), voxels[groups[0][0]]
    gains = sum(voxels[images[0]] for images in groups) if acquisition.receive else 0
    # The peak is in the fit. It holds the parameters twice, their quadratic (3C + 2 volumes),
    # the weights, and a seventh as much again on coarser grids.
    solver = (2 * (series + 1) + (3 * series + 2) + 1 + (4 * series + 4) / 7) * reference
    return _BASE_BYTES + 4 * (sum(voxels.values()) + gains + solver)
