"""Judge tissue whose signal is gone before the echoes have followed its decay, as in a bleed."""

from collections.abc import Iterator

import numpy as np

from ..findings import Finding
from ..geometry.grid import transform_points
from ..geometry.outline import depth_below, solid
from ..geometry.volume import Volume
from . import limits

_RIM = 0.08  # of the greatest depth; there the field of air and bone speeds the decay in any head


def fast_decay_findings(
    unmeasured: np.ndarray, r2star: Volume, region: Volume, is_tabulated: bool
) -> Iterator[Finding]:
    """Yield a warning of such tissue well within a region that is tabulated, and else a note.

    Every real scan of a body has some, in the marrow of its bones. ``unmeasured`` flags it on the
    grid of ``r2star``. The ``region`` may have a coarser grid.
    """
    indices = np.argwhere(unmeasured)
    depth = depth_below(region.with_data(solid(region.data)))
    points = transform_points(r2star.grid.affine, indices)
    depths = depth.at(points) / depth.data.max()
    for level, part in (("warn" if is_tabulated else "note", depths > _RIM), ("note", depths > 0)):
        if limits.FAST_DECAY.level(int(part.sum())):
            x, y, z = points[part][depths[part].argmax()]
            rate = np.median(r2star.data[*indices[part].T])
            yield Finding(
                level,
                "fast_decay",
                f"Some tissue decays faster than these echoes can measure, as at "
                f"({x:.0f}, {y:.0f}, {z:.0f}) mm. Its R2* reads about {rate:.0f} 1/s, and may be "
                "far higher.",
                "A bleed, a calcification, bone marrow, metal, or the field beside air.",
                "Use no value of any map there. To measure such tissue, scan with earlier echoes.",
            )
            return
