"""Findings about the steps for human heads."""

from collections.abc import Iterator

from ..anatomy.placement import Failure, Implausible, Mismatch
from ..grading import Finding
from ..pipeline.brain_analysis import Regions


def anatomy_findings(regions: Regions) -> Iterator[Finding]:
    """Yield what stood aside or failed, and why."""
    skipped = regions.skipped
    for reason in dict.fromkeys(skipped.values()):
        steps = ", ".join(step for step, why in skipped.items() if why is reason)
        text = f"{steps} stood aside, because {reason}."
        if isinstance(reason, Failure):
            yield Finding(
                "warn",
                "step_failed",
                f"{steps} failed ({reason}). The other outputs are complete.",
                "Too little memory, a broken installation, or a fault in this program.",
                "Mend the cause and run again with --overwrite, or report this.",
            )
        elif isinstance(reason, Implausible):
            yield Finding(
                "warn",
                "mask_implausible",
                text,
                "The mask took in the scalp or lost part of the brain, or this is no adult head.",
                "Give a brain mask with --mask, and run again with --overwrite.",
            )
        elif isinstance(reason, Mismatch):
            yield Finding(
                "warn",
                "anatomy_mismatch",
                text,
                "This is no living adult head, or the orientation or the protocol is wrong.",
                "Ignore this for infants, specimens and animals. Otherwise check headers and "
                "sidecars.",
            )
        else:
            yield Finding("note", "stood_aside", text)
