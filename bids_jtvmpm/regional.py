"""The steps after the maps: tissues, proton density, template space and regional figures."""

from concurrent.futures import Executor

import numpy as np

from .anatomy import regions
from .anatomy.analysis import Anatomy, analyse
from .anatomy.itk import resample
from .anatomy.normalisation import Normalisation, normalise
from .anatomy.placement import NotApplicable
from .anatomy.proton_density import calibrate as calibrate_density
from .anatomy.spaces import Atlas, Space
from .anatomy.tissues import TISSUES
from .dataset.discovery import for_participant
from .dataset.images import read_volume
from .errors import InputError
from .results import Estimates, Job, Regions
from .volume import Grid, Volume


def find_regions(
    job: Job, estimates: Estimates, grid: Grid, mask: np.ndarray | None, pool: Executor
) -> Regions:
    """Run the steps for human heads. Each may stand aside without costing the maps."""
    maps, skipped = dict(estimates.maps), {}
    anatomy = density = None
    normalisations = {}
    atlas = job.atlas.for_grid(grid) if job.atlas else None
    spaces = [*([atlas.space] if atlas and atlas.space else []), *job.spaces]
    try:
        anatomy = analyse(maps, Volume(estimates.intercepts[0], grid), mask, pool, job.threads)
    except NotApplicable as reason:
        lost = [
            "Segmentation",
            *["PD"] * ("PD" in job.acquisition.maps()),
            *(s.label for s in spaces),
        ]
        skipped = dict.fromkeys(lost, reason.with_traceback(None))
    if anatomy:
        mask = anatomy.tissues.brain
        try:
            if "PD" in job.acquisition.maps():
                density = maps["PD"] = calibrate_density(Volume(maps["M0"], grid), anatomy.tissues)
        except NotApplicable as reason:
            skipped["PD"] = reason
        # Resolutions of one template share a world, and so one registration.
        for label, space in {space.label: space for space in spaces}.items():
            try:
                normalisations[label] = _normalise(
                    anatomy, Volume(maps[anatomy.source], grid), space, job
                )
            except NotApplicable as reason:
                skipped[label] = reason
    if atlas and atlas.space and atlas.space.label in skipped:
        skipped["Atlas"] = skipped[atlas.space.label]
    statistics = _statistics(job, atlas, maps, grid, mask, anatomy, normalisations)
    return Regions(mask, anatomy, density, normalisations, statistics, skipped)


def _normalise(anatomy: Anatomy, contrast: Volume, space: Space, job: Job) -> Normalisation:
    ceiling = np.percentile(contrast.data[anatomy.tissues.brain], 99.5)
    brain = contrast.with_data(contrast.data.clip(0, ceiling) * anatomy.tissues.brain)
    return normalise(brain, anatomy.placement.matrix, space, job.threads)


def _statistics(
    job: Job,
    atlas: Atlas | None,
    maps: dict[str, np.ndarray],
    grid: Grid,
    mask: np.ndarray | None,
    anatomy: Anatomy | None,
    normalisations: dict[str, Normalisation],
) -> list[regions.Row]:
    rows: list[regions.Row] = []
    if mask is not None:
        rows += regions.summarise("mask", mask.astype(np.uint8), {1: "brain"}, maps)
    if anatomy:
        labels = regions.tissue_cores(anatomy.tissues, grid.spacing)
        rows += regions.summarise("tissue", labels, dict(enumerate(TISSUES, 1)), maps)
    if atlas and (atlas.space is None or atlas.space.label in normalisations):
        image = read_volume(for_participant(atlas.image, job.acquisition.entities))
        if not np.array_equal(image.data, np.rint(image.data)):
            raise InputError(f"{atlas.image}: labels must be whole numbers. Give a label image.")
        image = image.with_data(image.data.astype(np.int32))
        if atlas.space:
            to_template = normalisations[atlas.space.label].to_template
            labels = resample(image, grid, to_template, job.threads, labels=True)
        else:
            labels = image.labels_on(grid)
        labels = labels if mask is None else labels * mask
        rows += regions.summarise("atlas", labels, regions.read_names(atlas.table), maps)
    return rows
