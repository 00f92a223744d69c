"""The steps for human heads: tissues, proton density, template space and regional figures."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..anatomy import regions
from ..anatomy.analysis import Anatomy, analyse
from ..anatomy.normalisation import Normalisation, normalise
from ..anatomy.placement import NotApplicable
from ..anatomy.proton_density import calibrate as calibrate_density
from ..anatomy.references import Labels, References, Template
from ..anatomy.tissues import TISSUES
from ..dataset.images import Header
from ..settings import Settings
from ..space.itk import resample
from ..space.volume import Grid, Volume
from .conversion import Estimates


@dataclass(frozen=True, eq=False)
class Regions:
    """The results of the steps for human heads, and the reason for each that stood aside."""

    brain: np.ndarray | None
    anatomy: Anatomy | None
    density: np.ndarray | None
    normalisations: dict[str, Normalisation]  # by the label of the space
    statistics: list[regions.Row]
    skipped: dict[str, NotApplicable]


def analyse_brain(
    estimates: Estimates,
    header: Header,
    mask: np.ndarray | None,
    left_out: np.ndarray | None,
    references: References,
    settings: Settings,
    threads: int,
) -> Regions:
    """Run each step that applies. Any may stand aside without costing the maps."""
    maps, skipped, grid = dict(estimates.maps), {}, header.grid
    anatomy = density = None
    normalisations = {}
    atlas, wants_density = references.atlas, "M0" in maps and estimates.b1 is not None
    try:
        with ThreadPoolExecutor(threads) as pool:
            anatomy = analyse(maps, Volume(estimates.intercepts[0], grid), mask, pool, threads)
    except NotApplicable as reason:
        lost = ["Segmentation", *["PD"] * wants_density, *references.templates]
        skipped = dict.fromkeys(lost, reason.with_traceback(None))
    if anatomy:
        mask, contrast = anatomy.tissues.brain, Volume(maps[anatomy.source], grid)
        try:
            if wants_density:
                density = maps["PD"] = calibrate_density(Volume(maps["M0"], grid), anatomy.tissues)
        except NotApplicable as reason:
            skipped["PD"] = reason
        for label, template in references.templates.items():
            try:
                normalisations[label] = _normalise(anatomy, contrast, template, threads)
            except NotApplicable as reason:
                skipped[label] = reason
    rows = _brain_statistics(maps, grid, mask, anatomy)
    if atlas and atlas.space and atlas.space in skipped:
        skipped["Atlas"] = skipped[atlas.space]
    elif atlas:
        labels = _native_labels(atlas, grid, normalisations, threads)
        rows += regions.summarise(
            "atlas", labels if mask is None else labels * mask, atlas.names, maps
        )
    return Regions(mask, anatomy, density, normalisations, rows, skipped)


def _normalise(
    anatomy: Anatomy, contrast: Volume, template: Template, threads: int
) -> Normalisation:
    ceiling = np.percentile(contrast.data[anatomy.tissues.brain], 99.5)
    brain = contrast.with_data(contrast.data.clip(0, ceiling) * anatomy.tissues.brain)
    return normalise(brain, anatomy.placement.matrix, template, threads)


def _brain_statistics(
    maps: dict[str, np.ndarray], grid: Grid, mask: np.ndarray | None, anatomy: Anatomy | None
) -> list[regions.Row]:
    rows: list[regions.Row] = []
    if mask is not None:
        rows += regions.summarise("mask", mask.astype(np.uint8), {1: "brain"}, maps)
    if anatomy:
        labels = regions.tissue_cores(anatomy.tissues, grid.spacing)
        rows += regions.summarise("tissue", labels, dict(enumerate(TISSUES, 1)), maps)
    return rows


def _native_labels(
    atlas: Labels, grid: Grid, normalisations: dict[str, Normalisation], threads: int
) -> np.ndarray:
    if atlas.space is None:
        return atlas.image.labels_on(grid)
    return resample(atlas.image, grid, normalisations[atlas.space].to_template, threads, True)
