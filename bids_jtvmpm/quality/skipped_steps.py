"""Findings about the optional steps that were skipped or failed."""

from collections.abc import Iterator

from ..findings import Finding
from ..optional_steps import Failure, ImplausibleMask, Mismatch, Skipped


def skipped_findings(skipped: Skipped) -> Iterator[Finding]:
    """Yield each reason once, with the steps that it cost."""
    for reason in dict.fromkeys(skipped.values()):
        steps = ", ".join(step for step, why in skipped.items() if why is reason)
        text = f"Skipped: {steps}, because {reason}."
        if isinstance(reason, Failure):
            yield Finding(
                "warn",
                "step_failed",
                f"{steps} failed ({reason}). The other outputs are complete.",
                "Too little memory, a broken installation, or a fault in this program.",
                "Mend the cause and run again with --overwrite, or report this.",
            )
        elif isinstance(reason, ImplausibleMask):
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
