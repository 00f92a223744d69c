"""Check the images of a planned acquisition by their headers."""

from typing import NamedTuple

from ..errors import Problems
from .images import read_header, read_headers
from .plan import Acquisition


class Voxels(NamedTuple):
    """The number of voxels in each series' grid, and in all the images that are read."""

    grids: list[int]
    total: int


def check_images(acquisition: Acquisition) -> Voxels:
    """Refuse images that cannot be fitted together, and count their voxels."""
    problems, voxels = Problems(), {}
    for path in acquisition.files():
        with problems.collect():
            voxels[path] = read_header(path).grid.size
    problems.raise_any()
    groups = [series.images for series in acquisition.series]
    for images in groups + [scan.images for scan in acquisition.transmit_scans]:
        with problems.collect():
            read_headers(images)
    problems.raise_any()
    return Voxels([voxels[images[0]] for images in groups], sum(voxels.values()))
