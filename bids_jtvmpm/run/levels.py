"""The two analysis levels, from folders and settings to outcomes."""

import contextlib
import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any

from ..anatomy.templates.label_names import read_names
from ..anatomy.templates.spaces import find_atlas, find_space
from ..bids.names import for_participant
from ..derivatives import folder, records
from ..errors import Exit, InputError, Problems
from ..group.level import run_group
from ..images.reading import check_available, read_header
from ..pipeline.job import Job
from ..planning.discovery import discover
from ..planning.header_checks import check_images, header_remarks
from ..planning.plan import Acquisition, Refusal
from ..planning.summary import describe_plan
from ..report.pages import AcquisitionEntry, write_participant_page
from ..settings import Settings
from .dispatch import Announce, dispatch
from .memory import peak_memory
from .resources import available_cpus, available_memory
from .worker import Outcome, finished, give_up

_GB = 1e9


def run_dataset(
    bids_dir: str | os.PathLike[str],
    output_dir: str | os.PathLike[str],
    level: str = "participant",
    **options: Any,
) -> list[Outcome]:
    """Do what the command does, and return one outcome per acquisition.

    ``options`` are the command's, with underscores; ``--lambda`` is ``lambdas``, and
    ``--no-register`` is ``register=False``. A problem with one acquisition is in its outcome.
    One that stops the whole run raises InputError.
    """
    return run(
        Path(bids_dir), Path(output_dir), level, Settings.of(**options), lambda name, stage: None
    )


def run(
    bids_dir: Path, output_dir: Path, level: str, settings: Settings, announce: Announce
) -> list[Outcome]:
    """Run one level, telling ``announce`` of each acquisition's progress."""
    if level not in ("participant", "group"):
        raise InputError(f"The level must be participant or group, not {level!r}.", code=Exit.USAGE)
    bids_dir, output_dir = Path(os.path.abspath(bids_dir)), Path(os.path.abspath(output_dir))
    try:
        folder.check_separate(bids_dir, output_dir)
        if level == "group":
            return list(map(_group_outcome, run_group(bids_dir, output_dir, settings)))
    except OSError as error:
        raise folder.cannot_write(output_dir, error) from None
    return _participants(bids_dir, output_dir, settings, announce)


def _group_outcome(entry: AcquisitionEntry) -> Outcome:
    if not entry.qc:
        return Outcome(entry.name, entry.status)
    return Outcome(entry.name, "done", entry.status, tuple(f"warn: {t}" for t in entry.outdated))


def _with_headers(plan: Acquisition) -> Acquisition:
    """Refuse a plan by its images' headers, or add what they give cause to remark."""
    check_images(plan)
    return dataclasses.replace(plan, notes=plan.notes + header_remarks(plan))


def _preview(plan: Acquisition | Refusal, settings: Settings, memory: float) -> Outcome:
    if isinstance(plan, Refusal):
        return Outcome(plan.name, "refused", None, plan.problems, Exit.REFUSED)
    lines, unfetched = list(describe_plan(plan)), Problems()
    for path in plan.files():
        with unfetched.collect():
            check_available(path)
    if unfetched.found:  # the plan of a dataset whose images are still to be fetched is of use
        count, first = len(unfetched.found), unfetched.found[0]
        lines.append(f"Warning: {count} image(s) have no content. The first is {first}")
        return Outcome(plan.name, "planned", None, lines)
    try:
        lines = list(describe_plan(_with_headers(plan)))
        lines.append(f"Memory: about {_check_memory(plan, settings, memory) / _GB:.1f} GB")
    except InputError as error:
        return _preview(Refusal(plan.entities, error.problems), settings, memory)
    return Outcome(plan.name, "planned", None, lines)


def _check_memory(plan: Acquisition, settings: Settings, memory: float) -> float:
    if (needed := peak_memory(plan, settings)) > memory:
        raise InputError(
            f"{plan.series[0].images[0]}: this acquisition needs about {needed / _GB:.1f} GB of "
            f"memory, and {memory / _GB:.1f} GB are allowed. Raise --mem-gb or the job's "
            "allocation, or crop the images."
        )
    return needed


def _check_job(job: Job) -> None:
    """Refuse now what would otherwise fail after the fit."""
    plan = job.acquisition
    if job.atlas:
        read_header(for_participant(job.atlas.image, plan.entities))
    volumes = len(plan.maps()) + len(plan.series)
    needed = volumes * check_images(plan).grids[0]  # bytes, compressed
    if (free := shutil.disk_usage(job.output_dir).free) < needed:
        raise InputError(
            f"{job.output_dir}: has {free / 1e6:.1f} MB free, and the maps need at least "
            f"{needed / 1e6:.1f} MB. Free some space, or choose another output folder.",
            code=Exit.CANNOT_WRITE,
        )


def _participants(
    bids_dir: Path, output_dir: Path, settings: Settings, announce: Announce
) -> list[Outcome]:
    plans = discover(bids_dir, settings)
    memory = settings.mem_gb * _GB if settings.mem_gb else available_memory()
    spaces = tuple(dict.fromkeys(map(find_space, settings.output_spaces)))
    if atlas := (find_atlas(settings.atlas) if settings.atlas else None):
        read_names(atlas.table)
    if settings.dry_run:
        return [_preview(plan, settings, memory) for plan in plans]
    folder.prepare(bids_dir, output_dir, settings.derivatives)
    outcomes, jobs, peak = [], [], 1.0
    for plan in plans:
        try:
            if isinstance(plan, Refusal):
                raise InputError(*plan.problems)
            job = Job(_with_headers(plan), settings, bids_dir, output_dir, spaces, atlas)
            if records.is_finished(job):
                outcomes.append(finished(job, "skipped"))
                with contextlib.suppress(OSError):  # a run may have been killed just before this
                    write_participant_page(output_dir, plan.entities["sub"])
            else:
                peak = max(peak, _check_memory(plan, settings, memory))
                _check_job(job)
                jobs.append(job)
        except InputError as error:
            outcomes.append(give_up(output_dir, plan.entities, error))
            announce(plan.name, outcomes[-1].status)
    cpus = min(settings.nprocs or available_cpus(), available_cpus())
    outcomes += dispatch(jobs, peak, cpus, memory, announce)
    return sorted(outcomes, key=lambda outcome: outcome.name)
