"""The second stage, from top to bottom: the steps that a command asks of the stored maps."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ..anatomy.templates.warps import syn_is_installed
from ..bids.names import for_participant
from ..derivatives import records
from ..derivatives.analysis_record import AnalysisRecord
from ..derivatives.migrations import has_one_stage
from ..derivatives.stored_maps import FreshMaps
from ..errors import InputError, Problems
from ..images.reading import read_header
from ..job import Job
from ..progress import Progress
from .atlases import atlas_step
from .cortex.finding import find_anatomies, lies_in_anatomy
from .cortex.registering import anatomy_step, earlier_t1w_grid
from .cortex.sampling import cortex_step
from .renewing import Renewal
from .spaces import earlier_kind, registration_step, smoothing_step, template_maps_step
from .step import Step
from .stored import Stored
from .synthesis import synthesis_step
from .tissues import tissue_step


def steps_of(job: Job, record: AnalysisRecord) -> Iterator[Step]:
    """Yield the steps that a job asks for, each after those that it rests on."""
    plan, settings = job.acquisition, job.settings
    grid = read_header(plan.series[0].images[0], volume=0).grid
    atlases = [atlas.for_grid(grid) for atlas in job.atlases]
    of_atlases = {atlas.space.label: atlas.space for atlas in atlases if atlas.space}

    yield tissue_step(job.lesion_mask, settings.shaping()["lesion_mask"])
    # Resolutions of one template share a world, and so one registration.
    for label, space in (of_atlases | {space.label: space for space in job.spaces}).items():
        # A warp that is there already serves as well, and keeps the steps that rest on it.
        warps = label in of_atlases or earlier_kind(record, space) == "nonlinear"
        default = "nonlinear" if warps or syn_is_installed() else "affine"
        yield registration_step(space, settings.normalisation or default)
    for space in job.spaces:
        yield template_maps_step(space)
        if settings.smooth:
            yield smoothing_step(space, settings.smooth)
    anatomy, t1w_grid = None, earlier_t1w_grid(record)  # which a later atlas may lie on too
    if settings.anatomy:
        found = find_anatomies(settings.anatomy, plan.entities)
        anatomy = found[0] if len(found) == 1 else None
        t1w_grid = anatomy.grid() if anatomy else None
        yield anatomy_step(settings.anatomy, found)
    own = anatomy.atlas() if anatomy else None
    if own and own.title not in {atlas.title.lower() for atlas in atlases}:
        yield atlas_step(own, plan.entities, in_anatomy=True)
    has_anatomy = bool(settings.anatomy or t1w_grid)
    for atlas in atlases:
        image = for_participant(atlas.image, plan.entities)
        in_anatomy = has_anatomy and not atlas.space and lies_in_anatomy(image, t1w_grid, grid)
        yield atlas_step(atlas, plan.entities, in_anatomy)
    if anatomy:
        yield cortex_step(anatomy)
    if settings.synthetic_t1w:
        yield synthesis_step()


def check_analysis(job: Job) -> None:
    """Refuse the user's images that are missing or have a bad header, before any work."""
    problems = Problems()
    with problems.collect():
        if job.lesion_mask:
            read_header(job.lesion_mask)
    for atlas in job.atlases:
        with problems.collect():
            read_header(for_participant(atlas.image, job.acquisition.entities), volume=0)
    if problems.found:
        raise records.MapsUnaffectedError(*problems.found)


def is_analysed(job: Job) -> bool:
    """Tell whether finished maps have all the analysis that a job asks for."""
    if has_one_stage(records.read(job.output_dir, job.acquisition.entities)):
        return True  # or they would not have counted as finished
    record = AnalysisRecord(job.output_dir, job.acquisition.entities)
    return record.is_summed_up() and all(record.has(step.order) for step in steps_of(job, record))


def finished_steps(job: Job) -> list[str]:
    """Return the names of the steps that the output folder holds, as far as their record tells."""
    try:
        return list(AnalysisRecord(job.output_dir, job.acquisition.entities).steps)
    except InputError:
        return []


def analyse(
    job: Job, progress: Progress, fresh: FreshMaps | None, lost_to_fit: Sequence[str]
) -> list[str]:
    """Run and publish each step that is not done, and say which earlier results this replaced.

    ``fresh`` are the maps if they were just fitted, which cost the steps ``lost_to_fit``. A file
    that one step refuses costs that step alone, and is reported at the end.
    """
    record = AnalysisRecord(job.output_dir, job.acquisition.entities)
    steps, problems = list(steps_of(job, record)), Problems()
    with ThreadPoolExecutor(job.threads) as pool:
        renewal = Renewal(job, record, progress)
        renewal.begin([step.order for step in steps], lost_to_fit)
        stored = Stored(job, renewal.of_maps, record, fresh, pool)
        for step in steps:
            try:
                renewal.run(step, stored)
            except InputError as error:
                renewal.refuse(step, error)
                problems.add(*error.problems)
    if problems.found:
        raise records.MapsUnaffectedError(*problems.found, *renewal.remarks())
    return renewal.remarks()
