"""The steps for human heads: tissues, proton density, template space and regional figures."""

from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from ..anatomy.segmentation.head import Anatomy, segment_head
from ..anatomy.segmentation.tissues import TISSUES
from ..anatomy.templates.normalisation import Normalisation, normalise
from ..anatomy.templates.references import Labels, References
from ..anatomy.templates.spaces import Space
from ..geometry.grid import Grid
from ..geometry.itk import resample
from ..geometry.volume import Volume
from ..images.reading import Header
from ..kernels.pages import trim_heap
from ..maps.mapping import Estimates
from ..optional_steps import Mismatch, NotApplicable, Skipped, optional_step
from ..settings import Settings
from . import regions
from .atlas_regions import NativeAtlas, on_tissue
from .proton_density import calibrate_pd
from .pure_tissue import unbiased_pure_tissue
from .smoothing import Smoothed, smooth
from .synthesis import rough_pd, synthetic_t1w
from .usable import MapValues


@dataclass(frozen=True, eq=False)
class BrainResults:
    """The results of the steps for human heads, and the reason for each that was skipped."""

    mask: np.ndarray | None
    anatomy: Anatomy | None
    pd: np.ndarray | None
    normalisations: dict[str, Normalisation]  # by the label of the space
    statistics: list[regions.RegionRow]
    skipped: Skipped
    smoothed: dict[Space, Smoothed] = field(default_factory=dict)
    synthetic: np.ndarray | None = None
    atlases: list[NativeAtlas] = field(default_factory=list)


def analyse_brain(
    estimates: Estimates,
    header: Header,
    mask: np.ndarray | None,
    left_out: np.ndarray | None,
    references: References,
    settings: Settings,
    threads: int,
    lesions: np.ndarray | None = None,
) -> BrainResults:
    """Run each step that applies. Any may be skipped, or fail, without costing the others.

    ``mask`` and ``lesions`` are given by the user. The voxels in ``left_out`` count in no level,
    table or mean.
    """
    grid = header.grid
    maps = {
        name: MapValues(
            data,
            estimates.unbiased[name],
            estimates.unbiased_errors.get(name),
            settings.regularised,
        )
        for name, data in estimates.maps.items()
    }
    corrected = estimates.b1_corrected
    wants_pd = "M0" in maps and corrected
    need_tissues = ["PD", *references.templates] if wants_pd else [*references.templates]
    if settings.smooth:
        need_tissues.append("Smoothing")
    skipped: Skipped = {}
    anatomy = pd = synthetic = None
    normalisations: dict[str, Normalisation] = {}
    smoothed: dict[Space, Smoothed] = {}
    rows: list[regions.RegionRow] = []
    atlases: list[NativeAtlas] = []
    with ThreadPoolExecutor(threads) as pool:
        with optional_step(skipped, "Segmentation", *need_tissues):
            intercept = Volume(estimates.intercepts[0], grid)
            anatomy = segment_head(
                estimates.maps, intercept, mask, pool, threads, corrected, lesions
            )
            mask = anatomy.tissues.brain
            with optional_step(skipped, "The lesion mask"):
                if lesions is not None and lesions.any() and not (lesions & mask).any():
                    raise Mismatch("none of its lesions lies in the brain")
            lesions = anatomy.lesions
        trim_heap()
        if anatomy and wants_pd:
            with optional_step(skipped, "PD"):
                normal = anatomy.tissues.without(_either(anatomy.atypical(), left_out))
                maps["PD"] = calibrate_pd(maps, grid, normal)
                pd = maps["PD"].values
        if anatomy:
            for label, template in references.templates.items():
                with optional_step(skipped, label):
                    _require_sides(header.oriented, header.path.name)
                    for_atlas = any(atlas.space == label for atlas in references.atlases)
                    kind = settings.normalisation or ("nonlinear" if for_atlas else None)
                    normalisations[label] = normalise(anatomy, template, kind, threads)
        for space, space_grid in references.grids.items():
            if anatomy and settings.smooth and space.label in normalisations:
                with optional_step(skipped, f"Smoothing in {space.label}"):
                    template_mask = references.templates[space.label].mask.labels_on(space_grid)
                    smoothed[space] = smooth(
                        {name: one for name, one in maps.items() if name != "M0"},
                        _either(anatomy.beside_lesions, left_out),
                        anatomy.tissues,
                        grid,
                        Volume(template_mask, space_grid),
                        normalisations[space.label].to_head,
                        settings.smooth,
                        pool,
                    )
        with optional_step(skipped, "Tissue table"):
            for kind, name, flags in (("mask", "brain", mask), ("lesion", "lesions", lesions)):
                if flags is not None:
                    rows += regions.summarise(kind, _kept(flags, left_out), {1: name}, maps, pool)
            if anatomy:
                rows += _tissue_rows(maps, grid, anatomy, left_out, pool)
        for atlas in references.atlases:
            with optional_step(skipped, f"Atlas {atlas.title}"):
                if atlas.space and atlas.space in skipped:
                    raise skipped[atlas.space]
                placed = _placed(atlas, header, normalisations, threads)
                # A template knows only the brain. The user's own regions may lie anywhere.
                native = on_tissue(
                    atlas,
                    Volume(placed * mask if atlas.space and mask is not None else placed, grid),
                    anatomy.tissues.probability_of("CSF") if anatomy else None,
                    references.templates.get(atlas.space or ""),
                )
                labels = _kept(native.labels, left_out)
                rows += regions.summarise("atlas", labels, atlas.names, maps, pool, atlas.title)
                atlases.append(native)
    if settings.synthetic_t1w:
        with optional_step(skipped, "Synthetic T1w"):
            synthetic = _synthesise(estimates, pd)
    return BrainResults(
        mask, anatomy, pd, normalisations, rows, skipped, smoothed, synthetic, atlases
    )


def _require_sides(oriented: bool, name: str) -> None:
    if not oriented:
        raise NotApplicable(f"{name} has no qform or sform, so its left and right are unknown")


def _kept(labels: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
    return labels if left_out is None else labels * ~left_out


def _either(flags: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
    return flags if left_out is None else flags | left_out


def _tissue_rows(
    maps: Mapping[str, MapValues],
    grid: Grid,
    anatomy: Anatomy,
    left_out: np.ndarray | None,
    pool: Executor,
) -> list[regions.RegionRow]:
    unbiased = {name: one.unbiased for name, one in maps.items()}
    labels = unbiased_pure_tissue(anatomy, unbiased, grid, pool)
    labels = _kept(labels, _either(anatomy.atypical(), left_out))
    return regions.summarise("tissue", labels, dict(enumerate(TISSUES, 1)), maps, pool)


def _placed(
    atlas: Labels, header: Header, normalisations: Mapping[str, Normalisation], threads: int
) -> np.ndarray:
    grid = header.grid
    if not atlas.image.grid.matches(grid):  # labels drawn on the very voxels need no world
        _require_sides(header.oriented, header.path.name)
        _require_sides(atlas.oriented, "the atlas")
    if atlas.space is None:
        return atlas.image.labels_on(grid)
    return resample(atlas.image, grid, normalisations[atlas.space].to_template, threads, True)


def _synthesise(estimates: Estimates, pd: np.ndarray | None) -> np.ndarray:
    if "R1" not in estimates.maps:
        raise NotApplicable("there is no R1 map")
    if pd is None:
        pd = rough_pd(estimates.maps["M0"], estimates.intercepts[0])
    return synthetic_t1w(estimates.maps["R1"], pd)
