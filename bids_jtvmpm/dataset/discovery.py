"""From a dataset and settings to a plan, or a refusal, for each acquisition."""

import logging
from pathlib import Path

from ..errors import Exit, InputError
from ..settings import Settings
from .filters import SERIES_SUFFIXES
from .grouping import acquisitions_in
from .index import Index
from .names import for_participant
from .plan import Acquisition, Refusal
from .planning import plan_acquisition

__all__ = ["discover", "for_participant"]

log = logging.getLogger(__name__)


def discover(root: Path, settings: Settings) -> list[Acquisition | Refusal]:
    """Plan the selected acquisitions from names and sidecars, without opening an image."""
    index = Index(root, settings)
    plans: list[Acquisition | Refusal] = []
    nothing = f"no {', '.join(SERIES_SUFFIXES)} images in anat/ match the selection"
    participants = index.participants()
    for participant in participants:
        before = len(plans)
        try:
            for session in index.sessions(participant):
                for one in acquisitions_in(session.entities, session.scans, settings.combine_runs):
                    try:
                        plans.append(plan_acquisition(one, session, settings))
                    except InputError as error:
                        plans.append(Refusal(one.entities, error.problems))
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
