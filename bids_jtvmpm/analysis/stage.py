"""The second stage, from top to bottom: the steps that a command asks of the stored maps."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ..bids.names import for_participant
from ..derivatives import records
from ..derivatives.analysis_record import AnalysisRecord
from ..derivatives.migrations import has_one_stage
from ..derivatives.names import Names
from ..derivatives.stored_maps import FreshMaps
from ..errors import InputError, Problems
from ..images.reading import read_header
from ..job import Job
from ..progress import Progress
from .atlases import atlas_step
from .cortex.finding import find_anatomies, lies_in_anatomy
from .cortex.registering import anatomy_step, earlier_t1w_grid
from .cortex.sampling import cortex_step
from .renewing import is_up_to_date, release, renew
from .spaces import template_steps
from .step import Step
from .stored import StoredAcquisition
from .synthesis import synthesis_step
from .tissues import tissue_step


def steps_of(job: Job, record: AnalysisRecord) -> Iterator[Step]:
    """Yield the steps that a job asks for, each after those that it rests on."""
    plan, settings = job.acquisition, job.settings
    grid = read_header(plan.series[0].images[0], volume=0).grid
    atlases = [atlas.for_grid(grid) for atlas in job.atlases]

    yield tissue_step(job.lesion_mask, settings.shaping()["lesion_mask"])
    yield from template_steps(job.spaces, atlases, settings, record)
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


def _record(job: Job) -> AnalysisRecord:
    return AnalysisRecord(job.output_dir, Names(job.acquisition.entities))


def is_analysed(job: Job) -> bool:
    """Tell whether finished maps have all the analysis that a job asks for."""
    if has_one_stage(records.read(job.output_dir, job.acquisition.entities)):
        return True  # or they would not have counted as finished
    record = _record(job)
    return is_up_to_date(record, list(steps_of(job, record)))


def prepare_for_fit(job: Job) -> tuple[list[str], list[str]]:
    """Withdraw the maps from their person's analysis, before a new fit.

    Return the remarks on that, and the steps that the new maps will cost, as far as records tell.
    """
    remarks, steps = [], []
    with contextlib.suppress(InputError):
        outputs = records.read(job.output_dir, job.acquisition.entities).get("Outputs", [])
        remarks = release(job.output_dir, Names(job.acquisition.entities), outputs)
        steps = list(_record(job).steps)
    return remarks, steps


def analyse(
    job: Job, progress: Progress, fresh: FreshMaps | None, lost_to_fit: Sequence[str]
) -> list[str]:
    """Bring the analysis up to date, and say what it replaced. ``fresh`` maps were just fitted."""
    with ThreadPoolExecutor(job.threads) as pool:
        stored = StoredAcquisition(_record(job), pool, job.threads)
        stored.mask_path, stored.lesion_path = job.acquisition.mask, job.lesion_mask
        stored.fresh = fresh
        return renew(stored, list(steps_of(job, stored.record)), progress, lost_to_fit)
