"""Find tissue whose signal is gone before the echoes have followed its decay, as in a bleed."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding
from ...geometry.grid import transform_points
from ...geometry.masks import eroded
from ...geometry.outline import depth_below, solid
from ...geometry.volume import Volume
from ...quality import limits
from ..results import Results
from .measures import region_of_interest

_NEEDED_ECHOES = 3  # above the noise, for a fit that knows the floor
_CLEAR = 3.0  # times σ, for one channel; a sum of squares hides a signal by the fourth root of L
# From the first echo to the needed one; with less, the voxel is only dim. It is low, since the
# fit flattens the very decays that it cannot measure.
_FALL = 1.6
_RIM = 0.08  # of the greatest depth; there the field of air and bone speeds the decay in any head


def _unmeasured(results: Results) -> np.ndarray:
    """Return the (N, 3) indices of voxels amid a decay too fast for the reference series."""
    times, noise = np.sort(results.acquisition.series[0].times), results.calibration.noise[0]
    # A fit that takes the floor for signal is misled as soon as half of the echoes lie in it.
    needed = len(times) // 2 + 1 if results.recipe.likelihood == "gauss" else _NEEDED_ECHOES
    time = times[:needed][-1]
    rates = results.estimates.maps["R2star"]
    flags = rates * (time - times[0]) > np.log(_FALL)
    signals = results.estimates.intercepts[0][flags] * np.exp(-time * rates[flags])
    flags[flags] = signals < _CLEAR * (noise.channels.count or 1) ** 0.25 * noise.sigma
    # Single voxels may be vessels, or chance. The fastest of all pass for air, and have no value.
    return np.argwhere(flags & eroded(flags | (rates == 0)))


def _tabulated(results: Results) -> Volume | None:
    """Return the voxels that the tables describe: the brain, or else the user's own regions."""
    box, brain = results.excerpts.thinned, results.brain
    if brain.mask is not None:
        return box.cut(brain.mask)
    labelled = [box.cut(atlas.labels).data > 0 for atlas in brain.atlases]
    return Volume(np.any(labelled, 0), box.grid) if np.any(labelled) else None


def fast_decay_findings(results: Results) -> Iterator[Finding]:
    """Yield a warning of such tissue well within what is tabulated, and elsewhere a note.

    Every real scan of a body has some, in the marrow of its bones.
    """
    if "R2star" not in results.maps:
        return
    indices = _unmeasured(results)
    if not limits.FAST_DECAY.level(len(indices)):
        return
    tabulated = _tabulated(results)
    region = tabulated or region_of_interest(results, results.excerpts.thinned)
    depth = depth_below(region.with_data(solid(region.data)))
    points = transform_points(results.header.grid.affine, indices)
    depths = depth.at(points) / depth.data.max()
    for level, part in (("warn" if tabulated else "note", depths > _RIM), ("note", depths > 0)):
        if limits.FAST_DECAY.level(int(part.sum())):
            x, y, z = points[part][depths[part].argmax()]
            rate = np.median(results.maps["R2star"][*indices[part].T])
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
