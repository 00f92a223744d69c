"""The step that samples the unbiased maps between the pial and the white surface."""

import functools
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor

import numpy as np

from ...derivatives.analysis_record import Order
from ...derivatives.files import write_json
from ...derivatives.names import MAPS, sidecar_of
from ...derivatives.region_table import RegionRow
from ...derivatives.sidecars import basic_sidecar, own_uri
from ...derivatives.stored_maps import MapValues
from ...findings import Finding
from ...geometry.grid import Grid, transform_points
from ...geometry.itk import to_matrix
from ...geometry.volume import Volume
from ...images.reading import read_volume
from ...optional_steps import NotApplicable
from ...quality import limits
from ..regions import summarise, usable_regions
from ..step import ANATOMY, Product, Step, registration_name
from ..stored import Stored
from . import pictures
from .finding import GivenAnatomy
from .surfaces import Sheet, read_sheet, write_values

DEPTHS = (0.1, 0.3, 0.5, 0.7, 0.9)  # shares of the way from the pial to the white surface
_BEYOND = 0.25  # of the thickness, at which the T1w image is looked at on either side
_RESOLVED = 2  # voxels across the cortex; with fewer, the middle touches both neighbouring tissues


def cortex_step(anatomy: GivenAnatomy) -> Step:
    """Return the step for the surfaces of an anatomy."""
    files = [path for hemisphere in anatomy.hemispheres for path in hemisphere.files()]
    files += filter(None, [anatomy.segmentation])
    order = Order("Cortex", [registration_name(ANATOMY)], files=files)
    return Step(order, functools.partial(_make, anatomy), {})


def sample(maps: Mapping[str, MapValues], grid: Grid, points: np.ndarray) -> dict[str, MapValues]:
    """Interpolate linearly at (N, 3) positions in mm, among the voxels that have a value.

    A point that lies out of view, or mostly among voxels with no value, gets 0.
    """
    indices = transform_points(np.linalg.inv(grid.affine), points)
    corners = np.floor(indices).astype(int) + np.array([*np.ndindex(2, 2, 2)])[:, None]  # (8, N, 3)
    voxels = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), grid.shape, "clip")
    nearness = np.float32(1 - np.abs(indices - corners)).prod(-1) * grid.contains(points)

    def sampled(one: MapValues) -> MapValues:
        weights = nearness * (one.unbiased.take(voxels) != 0)
        weights /= np.where((total := weights.sum(0)) > 0.5, total, np.inf)

        def mean(data: np.ndarray) -> np.ndarray:
            return (weights * data.take(voxels)).sum(0)

        errors = None if one.errors is None else mean(one.errors)
        return MapValues(mean(one.values), mean(one.unbiased), errors, one.regularised)

    return {name: sampled(one) for name, one in maps.items()}


def _rows(
    sheet: Sheet, layer: Mapping[str, MapValues], voxels: np.ndarray, depth: float, pool: Executor
) -> Iterator[RegionRow]:
    """Yield the rows of one depth, and blank the vertices that are wild or no cortex.

    ``voxels`` (N,) tells which vertices lie in one voxel, and so share their noise.
    """
    regions = usable_regions(sheet.labels * sheet.is_cortex, layer, pool)
    kept = sheet.is_cortex & (sheet.labels == 0)
    for region in regions.values():
        kept[region.voxels] = True
    for one in layer.values():
        one.unbiased[~kept] = 0
    for row in summarise("cortex", regions, sheet.names, layer, pool, "aparc"):
        own = voxels[regions[row.label].voxels]
        sharing = len(own) / max(len(np.unique(own)), 1)
        error = row.unbiased_stderr and row.unbiased_stderr * sharing**0.5
        yield row._replace(depth=depth, unbiased_stderr=error)


def _misplaced(sheet: Sheet, t1w: Volume) -> Iterator[Finding]:
    """Yield a warning unless the T1w image is brighter within the surfaces than outside them."""
    within, outside = (t1w.at(sheet.at(depth)) for depth in (1 + _BEYOND, -_BEYOND))
    is_brighter = (within > outside)[sheet.is_cortex]
    if limits.ON_CORTEX.level(100 * float(is_brighter.mean()) if is_brighter.size else 0):
        yield Finding(
            "warn",
            "surfaces_misplaced",
            f"The surfaces of hemi-{sheet.side} do not lie on the cortex of their own T1w image, "
            "and are left out.",
            "They were converted into other coordinates, or come from another reconstruction.",
            "Give the folder as FreeSurfer or sMRIPrep wrote it, and run again.",
        )


def _resolution(sheets: list[Sheet], grid: Grid) -> Iterator[Finding]:
    thickness = np.median(np.concatenate([sheet.thickness[sheet.is_cortex] for sheet in sheets]))
    if thickness < _RESOLVED * grid.spacing.max():
        text = (
            f"The voxels of up to {grid.spacing.max():.1f} mm do not resolve a cortex of "
            f"{thickness:.1f} mm. Each depth holds some WM or CSF, and follows the thickness."
        )
        yield Finding("note", "cortex_unresolved", text)


def _write(sheet: Sheet, name: str, values: np.ndarray, stored: Stored, product: Product) -> None:
    """Write the (depths, N) values of one map."""
    path = stored.names.on_surface(sheet.side, name)
    layers = {f"depth {depth}": layer for depth, layer in zip(DEPTHS, values, strict=True)}
    write_values(product.folder / path, sheet.side, layers)
    sidecar = basic_sidecar(
        f"Unbiased {name} at each of Depths, from 0 at the pial to 1 at the white surface. 0 marks "
        "vertices with no value.",
        Units=MAPS[name][1],
        Depths=DEPTHS,
        Sources=[own_uri(stored.names.map(name, "unbiased"))],
    )
    write_json(product.folder / sidecar_of(path), sidecar)


def _make(anatomy: GivenAnatomy, stored: Stored, product: Product) -> None:
    if not anatomy.hemispheres:
        raise NotApplicable(f"there are no white and pial surfaces beside {anatomy.t1w.name}")
    to_maps = to_matrix(stored.transform(stored.series, ANATOMY))
    maps = {name: one for name, one in stored.maps.items() if name != "M0"}
    t1w, to_indices = read_volume(anatomy.t1w), np.linalg.inv(stored.grid.affine)
    shown, middles = next(iter(maps)), {}
    for sheet in (read_sheet(files, anatomy) for files in anatomy.hemispheres):
        if findings := list(_misplaced(sheet, t1w)):
            product.findings += findings
            continue
        layers = []
        for depth in DEPTHS:
            points = transform_points(to_maps, sheet.at(depth))
            nearest = np.rint(transform_points(to_indices, points)).astype(int)
            voxels = np.ravel_multi_index(tuple(nearest.T), stored.grid.shape, "clip")
            layers.append(sample(maps, stored.grid, points))
            product.rows += _rows(sheet, layers[-1], voxels, depth, stored.pool)
        for name in maps:
            _write(
                sheet, name, np.stack([layer[name].unbiased for layer in layers]), stored, product
            )
        middles[sheet] = layers[DEPTHS.index(0.5)][shown].unbiased
    if middles:
        product.findings += _resolution(list(middles), stored.grid)
        product.facts["Anatomy"] = {"Depths": DEPTHS}
        product.gallery.add("Cortex", pictures.surfaces(middles, shown, product.gallery))
        product.gallery.add("Cortex", pictures.profiles(product.rows, product.gallery))
