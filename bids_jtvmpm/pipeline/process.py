"""The method, from top to bottom."""

import dataclasses
from collections.abc import Callable

from ..anatomy.references import read_references
from ..calibration.transmit import TransmitField
from ..dataset.reading import read_acquisition
from ..space.registration import SKIPPED
from ..space.volume import Volume
from . import unicort
from .aligning import align_series
from .brain_analysis import Skipped, analyse_brain, optional_step
from .calibrating import calibrate
from .conversion import convert_fit
from .evidence import gather_evidence
from .fitting import fit_series
from .job import Job
from .results import Results
from .slab import find_slab_edges, spoilt_voxels


def process(
    job: Job, stage: Callable[[str], None], mapped: Callable[[Results], object] = id
) -> Results:
    """Return the results of one acquisition; ``stage`` announces each step.

    ``mapped`` gets the results as soon as the maps exist, with no anatomy yet.
    """
    plan, settings, threads = job.acquisition, job.settings, job.threads

    stage("reading")
    images = read_acquisition(plan, threads)
    header, grid = images.headers[0], images.headers[0].grid
    references = read_references(job.spaces, job.atlas, plan.entities, grid)

    stage("calibrating")
    calibration = calibrate(plan, images, settings, threads)
    series, treatment = align_series(plan, images.echoes, calibration, settings, threads)

    stage("fitting")
    fitted = fit_series(plan, series, grid, calibration.noise[0].air_in_view, settings, threads)
    evidence = gather_evidence(series, grid, calibration.core)
    del series

    stage("mapping")
    b1, mt_b1 = (
        field.factor.extended_to(grid, threads=threads) if field else None
        for field in (calibration.transmit, calibration.mt_transmit)
    )
    estimates = convert_fit(fitted, b1, mt_b1, plan, settings, threads)
    skipped: Skipped = {}
    if plan.unicort:
        with optional_step(skipped, "UNICORT"):
            factor = unicort.estimate_transmit(estimates, header, images.mask, threads)
            assumed = TransmitField(
                factor, SKIPPED, 1.0, {"Method": "UNICORT", "OverallLevel": "assumed"}
            )
            b1 = factor.extended_to(grid, threads=threads)
            estimates = convert_fit(fitted, b1, None, plan, settings, threads)
            calibration = dataclasses.replace(calibration, transmit=assumed)
    del fitted
    r1 = estimates.maps.get("R1")
    edges = [] if r1 is None else find_slab_edges(Volume(r1, grid), estimates.maps["M0"])

    results = Results(plan, settings, header, calibration, treatment, evidence, estimates, edges)
    mapped(results)

    stage("segmenting")
    left_out = spoilt_voxels(edges, grid.shape) if edges else None
    regions = analyse_brain(estimates, header, images.mask, left_out, references, settings, threads)
    regions.skipped.update(skipped)
    return dataclasses.replace(results, regions=regions)
