"""The second stage, from top to bottom: the steps that a command asks of the stored maps."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..anatomy.templates.spaces import Atlas
from ..anatomy.templates.warps import syn_is_installed
from ..bids.names import for_participant
from ..derivatives import records
from ..derivatives.analysis_record import AnalysisRecord
from ..derivatives.migrations import has_one_stage
from ..derivatives.stored_maps import FreshMaps
from ..errors import InputError, Problems
from ..geometry.grid import Grid
from ..images.reading import read_header
from ..job import Job
from ..progress import Progress
from .atlases import atlas_step
from .cortex.finding import find_anatomies, lies_in_anatomy
from .cortex.registering import anatomy_step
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

    yield tissue_step(plan.mask, job.lesion_mask, settings.shaping()["lesion_mask"])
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
    if settings.anatomy:
        yield from _steps_with_anatomy(settings.anatomy, atlases, plan.entities, grid)
    else:
        yield from (atlas_step(atlas, plan.entities) for atlas in atlases)
    if settings.synthetic_t1w:
        yield synthesis_step()


def _steps_with_anatomy(
    folder: Path, atlases: Sequence[Atlas], entities: Mapping[str, str], grid: Grid
) -> Iterator[Step]:
    """Yield the steps for the user's anatomy and for the atlases, some of which may lie in it."""
    found = find_anatomies(folder, entities)
    anatomy = found[0] if len(found) == 1 else None
    yield anatomy_step(folder, found)
    if anatomy:
        taken = {atlas.title.lower() for atlas in atlases}
        for own in (own for own in anatomy.atlases() if own.title not in taken):
            yield atlas_step(own, entities, in_anatomy=True)
    for atlas in atlases:
        image = for_participant(atlas.image, entities)
        is_elsewhere = not atlas.space and not read_header(image, volume=0).grid.matches(grid)
        yield atlas_step(atlas, entities, is_elsewhere and lies_in_anatomy(image, folder, anatomy))
    if anatomy:
        yield cortex_step(anatomy)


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
        raise records.OtherOptionsError(*problems.found)


def is_analysed(job: Job) -> bool:
    """Tell whether finished maps have all the analysis that a job asks for."""
    if has_one_stage(records.read(job.output_dir, job.acquisition.entities)):
        return True  # or they would not have counted as finished
    record = AnalysisRecord(job.output_dir, job.acquisition.entities)
    return record.is_summed_up() and all(record.has(step.order) for step in steps_of(job, record))


def analyse(job: Job, progress: Progress, fresh: FreshMaps | None = None) -> list[str]:
    """Run and publish each step that is not done, and say which earlier results this replaced.

    A file that one step refuses costs that step alone, and is reported at the end.
    """
    record = AnalysisRecord(job.output_dir, job.acquisition.entities)
    steps, problems = list(steps_of(job, record)), Problems()
    with ThreadPoolExecutor(job.threads) as pool:
        renewal = Renewal(job, record, steps, progress)
        stored = Stored(job, renewal.of_maps, record, fresh, pool)
        for step in steps:
            try:
                renewal.run(step, stored)
            except InputError as error:
                renewal.refuse(step, error)
                problems.add(*error.problems)
    if problems.found:
        raise records.OtherOptionsError(*problems.found, *renewal.remarks())
    return renewal.remarks()
