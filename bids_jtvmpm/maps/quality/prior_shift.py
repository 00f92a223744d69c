"""How far the prior has moved each map from its unbiased values.

The mean of the unbiased values over a small region is about the truth, whatever σ and λ were. So
a prior that is too strong shows as a difference there, whatever its cause.
"""

from collections.abc import Iterator

import numpy as np

from ...bids.json_files import JsonObject
from ...findings import Finding
from ...geometry.grid import Grid, transform_points
from ...geometry.volume import Volume
from ...quality import limits
from ..mapping import Estimates

_REGION_VOXELS = 48
_MAX_REGIONS, _MIN_REGIONS = 10_000, 20
_PERCENTILE = 99  # of the regions
_CHANCE = 4.0  # standard errors of a region's mean; in noisy scans a right prior moves maps too
_TITLES = {"R1": "R1", "R2star": "R2*", "MTsat": "MTsat", "MTR": "MTR"}


def _regions(grid: Grid, tissue: Volume) -> np.ndarray:
    """Return the (regions, voxels) flat indices of small cubes that lie wholly in the tissue."""
    sides = grid.cube_sides(_REGION_VOXELS)
    centres = transform_points(np.linalg.inv(grid.affine), tissue.points(_MAX_REGIONS))
    corners = (np.rint(centres).astype(int) - sides // 2).clip(0, grid.shape - sides)
    voxels = corners[:, None] + np.argwhere(np.ones(sides))
    in_tissue = np.rint(transform_points(grid.indices_in(tissue.grid), voxels)).astype(int)
    inside = tissue.data[*np.moveaxis(in_tissue.clip(0, np.array(tissue.grid.shape) - 1), -1, 0)]
    return np.ravel_multi_index(tuple(np.moveaxis(voxels[inside.all(1)], -1, 0)), grid.shape)


def prior_shifts(estimates: Estimates, grid: Grid, tissue: Volume) -> JsonObject:
    """Return for each map the shift beyond chance, in percent, that a hundredth of regions exceed.

    A shift is taken against the region's value, or against the map's typical value if that is
    higher, since MTsat and R2* are near 0 in fluid.
    """
    if not estimates.regularised:
        return {}
    regions = _regions(grid, tissue)
    shifts = {}
    for name in (name for name in _TITLES if name in estimates.maps):
        values, unbiased = (
            maps[name].take(regions) for maps in (estimates.maps, estimates.unbiased)
        )
        whole = (unbiased != 0).all(1)
        if whole.sum() < _MIN_REGIONS:
            continue
        differences = (values - unbiased)[whole]
        chance = _CHANCE * differences.std(1) / np.sqrt(differences.shape[1])
        levels = np.abs(values[whole].mean(1))
        relative = (np.abs(differences.mean(1)) - chance) / np.maximum(levels, np.median(levels))
        shifts[f"priorshift_{name}"] = 100 * max(np.percentile(relative, _PERCENTILE), 0)
    return shifts


def prior_findings(metrics: JsonObject) -> Iterator[Finding]:
    """Yield a warning if the prior has moved any map too far."""
    moved = []
    for name, title in _TITLES.items():
        limit = limits.DECAY_PRIOR_SHIFT if name == "R2star" else limits.PRIOR_SHIFT
        if limit.level(shift := metrics.get(f"priorshift_{name}", 0)):
            moved.append(f"{title} by {shift:.0f} %")
    if moved:
        yield Finding(
            "warn",
            "oversmoothed",
            f"In some regions the prior has moved {' and '.join(moved)} or more from the unbiased "
            "values.",
            "σ or λ is too high for these images, or their SNR is very low.",
            "Look at the difference images. Drop or lower --sigma and --lambda, or use "
            "--method nlls, which has no prior.",
        )
