"""Findings about the steps for human heads."""

from collections.abc import Iterator

from ..anatomy.placement import Mismatch
from ..dataset.plan import Acquisition
from ..pipeline.brain_analysis import Regions
from ..pipeline.results import Record
from .grading import Finding


def anatomy_findings(regions: Regions, plan: Acquisition, metrics: Record) -> Iterator[Finding]:
    """Yield what stood aside, and what is doubtful about the mask."""
    skipped = regions.skipped
    if not plan.mask and not 700 < (volume := metrics.get("brain_ml", 1400)) < 2100:
        yield Finding(
            "warn",
            "mask_implausible",
            f"The brain mask holds {volume:.0f} ml, where an adult brain has about 1400.",
            "The mask took in the scalp, or lost part of the brain.",
            "Check its outline. If it is wrong, so are PD and the tables: give one with --mask.",
        )
    for reason in dict.fromkeys(skipped.values()):
        steps = ", ".join(step for step, why in skipped.items() if why is reason)
        text = f"{steps} stood aside, because {reason}."
        if isinstance(reason, Mismatch):
            yield Finding(
                "warn",
                "anatomy_mismatch",
                text,
                "This is no living adult head, or the orientation or the protocol is wrong.",
                "Ignore this for specimens and animals. Otherwise check headers and sidecars.",
            )
        else:
            yield Finding("note", "stood_aside", text)
