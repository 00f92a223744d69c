"""The method, from top to bottom."""

import dataclasses
from collections.abc import Callable

from ..anatomy.templates.references import read_references
from ..fields.transmit import TransmitField
from ..geometry.registration import SKIPPED
from ..geometry.volume import Volume
from ..optional_steps import Skipped, optional_step
from . import unicort
from .brain_analysis import analyse_brain
from .calibrating import calibrate
from .excerpts import take_excerpts
from .fitting import fit_series
from .job import Job
from .mapping import convert_fit
from .preparing import prepare_all
from .reading import read_acquisition
from .results import Results
from .slab_profile import find_slab_edges, spoilt_voxels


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
    series, preparation = prepare_all(plan, images.echoes, calibration, settings, threads)

    stage("fitting")
    fitted = fit_series(plan, series, grid, calibration.noise[0].air_in_view, settings, threads)
    excerpts = take_excerpts(series, grid, calibration.core)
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

    results = Results(plan, settings, header, calibration, preparation, excerpts, estimates, edges)
    mapped(results)

    stage("segmenting")
    left_out = spoilt_voxels(edges, grid.shape) if edges else None
    brain = analyse_brain(estimates, header, images.mask, left_out, references, settings, threads)
    brain.skipped.update(skipped)
    return dataclasses.replace(results, brain=brain)
