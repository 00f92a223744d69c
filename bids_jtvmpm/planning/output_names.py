"""Keep the outputs of a session's acquisitions from sharing a file."""

import dataclasses
from collections.abc import Sequence

from ..bids.names import stem, suffix_of
from .plan import Acquisition, Refusal


def _series_stems(plan: Acquisition) -> set[str]:
    """Return the stems of the outputs that belong to one series, such as ``sub-01_acq-T1w``."""
    acq = plan.entities.get("acq", "")
    return {
        stem({**plan.entities, "acq": acq + series.acq}) for series in plan.series if series.acq
    }


def without_shared_files(plans: Sequence[Acquisition | Refusal]) -> list[Acquisition | Refusal]:
    """Append its suffix to the ``acq`` of any acquisition that is named like another's series."""
    taken = {
        name for plan in plans if isinstance(plan, Acquisition) for name in _series_stems(plan)
    }
    others = {plan.name for plan in plans}

    def renamed(plan: Acquisition) -> Acquisition:
        entities = dict(plan.entities)
        while stem(entities) in taken | others:
            entities["acq"] += suffix_of(plan.series[0].images[0])
        return dataclasses.replace(plan, entities=entities)

    return [
        renamed(plan) if isinstance(plan, Acquisition) and plan.name in taken else plan
        for plan in plans
    ]
