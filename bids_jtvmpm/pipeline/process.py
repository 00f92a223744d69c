"""The method, from top to bottom."""

from collections.abc import Callable

from ..anatomy.references import read_references
from ..dataset.reading import read_acquisition
from ..solver.problem import Series
from .brain_analysis import analyse_brain
from .calibrating import calibrate, model_series
from .conversion import convert_fit
from .fitting import fit_series
from .job import Job
from .results import Results


def process(job: Job, stage: Callable[[str], None]) -> tuple[Results, list[Series]]:
    """Return the results, and the series as they were fitted; ``stage`` announces each step."""
    plan, settings, threads = job.acquisition, job.settings, job.threads

    stage("reading")
    images = read_acquisition(plan, threads)
    header, grid = images.headers[0], images.headers[0].grid
    references = read_references(job.spaces, job.atlas, plan.entities, grid)

    stage("calibrating")
    calibration = calibrate(plan, images, settings, threads)
    series = model_series(plan, images, calibration, threads)

    stage("fitting")
    fit = fit_series(plan, series, grid, settings, threads)

    stage("mapping")
    transmit = calibration.transmit
    b1 = transmit.factor.extended_to(grid, threads=threads) if transmit else None
    estimates = convert_fit(fit, series, b1, plan, settings, threads)
    del fit

    stage("segmenting")
    regions = analyse_brain(estimates, header, images.mask, None, references, settings, threads)
    return Results(plan, settings, header, calibration, estimates, regions), series
