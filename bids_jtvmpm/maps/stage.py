"""The method, from top to bottom."""

import dataclasses
from collections.abc import Callable

from ..analysis.stage import analyse_brain
from ..anatomy.templates.references import read_references
from ..job import Job
from ..kernels.pages import trim_heap
from ..optional_steps import Skipped, optional_step
from ..planning.fit_recipe import choose_recipe
from ..solver.precompiling import solver_compiled_meanwhile
from .calibrating import calibrate
from .excerpts import take_excerpts
from .fitting import fit_series
from .mapping import make_estimates
from .preparing import prepare_all
from .reading import read_acquisition
from .results import Results
from .slab_profile import find_slab_edges, spoilt_voxels
from .unicort import infer_transmit


def process(
    job: Job, announce: Callable[[str], None], on_maps: Callable[[Results], None] | None = None
) -> Results:
    """Return the results of one acquisition.

    ``announce`` is told of each stage as it begins. ``on_maps`` gets the results as soon as the
    maps exist, so that they can be written while the brain is analysed.
    """
    plan, settings, threads = job.acquisition, job.settings, job.threads

    with solver_compiled_meanwhile(threads):
        announce("reading")
        recipe = choose_recipe(plan, settings)
        images = read_acquisition(plan, threads)
        plan = dataclasses.replace(plan, notes=(*plan.notes, *images.notes))
        header = images.headers[0]
        grid = header.grid
        references = read_references(job.spaces, job.atlases, plan.entities, grid)

        announce("calibrating")
        calibration = calibrate(plan, images, settings, threads)
        series, thinned, preparation = prepare_all(plan, images, calibration, recipe, threads)

    announce("fitting")
    excerpts = take_excerpts(series, thinned, grid, calibration.core)  # before the air is freed
    trim_heap()
    fitted = fit_series(plan, series, grid, preparation.recipe, threads)
    del series  # frees the echoes
    trim_heap()

    announce("mapping")
    estimates = make_estimates(
        fitted, grid, calibration, plan, settings, threads, overwrite=not plan.unicort
    )
    skipped: Skipped = {}
    if plan.unicort:
        with optional_step(skipped, "UNICORT"):
            inferred = infer_transmit(estimates, grid, images.mask, threads, images.lesions)
            corrected = dataclasses.replace(calibration, transmit=inferred)
            estimates = make_estimates(
                fitted, grid, corrected, plan, settings, threads, overwrite=True
            )
            calibration = corrected
    del fitted  # frees the Hessian
    edges = find_slab_edges(estimates.maps, grid)
    results = Results(plan, settings, header, calibration, preparation, excerpts, estimates, edges)
    if on_maps:
        on_maps(results)

    announce("segmenting")
    left_out = spoilt_voxels(edges, grid.shape) if edges else None
    brain = analyse_brain(
        estimates, header, images.mask, left_out, references, settings, threads, images.lesions
    )
    brain.skipped.update(skipped)
    trim_heap()
    return dataclasses.replace(results, brain=brain)
