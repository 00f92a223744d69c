"""From a dataset and settings to a plan, or a refusal, for each acquisition."""

import dataclasses
import logging
from pathlib import Path

from ..bids.filters import SERIES_SUFFIXES, Filters
from ..bids.index import Index
from ..bids.names import for_participant
from ..errors import Exit, InputError
from ..settings import Settings
from .acquisition import plan_acquisition
from .finding_sessions import find_sessions
from .plan import Acquisition, Refusal
from .series.collections import acquisitions_in
from .session import Session
from .unused_files import calibration_elsewhere, echo_gaps, passed_over, unused_calibration

__all__ = ["discover", "for_participant"]

log = logging.getLogger(__name__)


def _plan_session(
    session: Session, filters: Filters, settings: Settings
) -> list[Acquisition | Refusal]:
    """Plan a session's acquisitions, and have each tell of the files that none of them uses."""
    plans: list[Acquisition | Refusal] = []
    for one in acquisitions_in(session.entities, session.scans, settings.combine_runs):
        try:
            plans.append(plan_acquisition(one, session, settings))
        except InputError as error:
            plans.append(Refusal(one.entities, error.problems))
    planned = [plan for plan in plans if isinstance(plan, Acquisition)]
    used, left = (
        {path for plan in planned for path in plan.files()},
        [*passed_over(session, filters)],
    )
    if not planned:  # so no report will say it
        for remark in (remark for remark in left if remark.level == "warn"):
            log.warning("%s: %s %s", session.folder, remark.finding, remark.action)

    def told(plan: Acquisition) -> Acquisition:
        notes = (
            *plan.notes,
            *left,
            *echo_gaps(plan, session),
            *unused_calibration(plan, session, used, settings),
            *calibration_elsewhere(plan, session, settings),
        )
        return dataclasses.replace(plan, notes=notes)

    return [told(plan) if isinstance(plan, Acquisition) else plan for plan in plans]


def discover(root: Path, settings: Settings) -> list[Acquisition | Refusal]:
    """Plan the selected acquisitions from names and sidecars, without opening an image."""
    index = Index(root, settings)
    plans: list[Acquisition | Refusal] = []
    nothing = f"no {', '.join(SERIES_SUFFIXES)} images in anat/ match the selection"
    participants = index.participants()
    for participant in participants:
        before = len(plans)
        try:
            for session in find_sessions(index, participant):
                plans += _plan_session(session, index.filters, settings)
        except InputError as error:
            plans.append(Refusal({"sub": participant}, error.problems))
        if len(plans) == before:
            log.warning("sub-%s: %s.", participant, nothing)
    if not plans and not settings.shard:
        raise InputError(
            f"{root}: {nothing}. Check the file names, the labels and --bids-filter-file.",
            code=Exit.NOTHING_SELECTED,
        )
    _report_unused_overrides(index, settings)
    return plans


def _report_unused_overrides(index: Index, settings: Settings) -> None:
    """Name entries that match nothing, since a misspelt one leaves a wrong value in force."""
    unused = [
        f"{layer.source}: the entry for {dict(layer.name.entities)} {layer.name.suffix} matches no "
        "image. Check its spelling."
        for layer in index.unused_overrides()
        if "sub" not in layer.name.entities or not (settings.participant_label or settings.shard)
    ]
    if unused and not (settings.participant_label or settings.session_label or settings.shard):
        raise InputError(*unused)
    for message in unused:
        log.warning(message)
