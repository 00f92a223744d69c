"""Tell whether a gradient-echo series had an MT pulse."""

import re
from collections.abc import Sequence

from ..scanned_series import ScannedImage, ScannedSeries

# Siemens' own sequences, and the MPM sequence of the hMRI demo, switch the pulse by ucMTC.
_MARKS_ITS_PULSE = re.compile(r"%SiemensSeq%|mfc_3dflash", re.IGNORECASE)
_NAMED_OFF = r"pdw?|t1w?|mt[ _-]?(off|0)|no[ _-]?mt"
_NAMED_ON = r"mtw|mt[ _-]?on"


def named_state(series: ScannedSeries) -> bool | None:
    """Return the MT state that the name of a series hints at, or None if it gives no hint."""
    if series.named(_NAMED_ON):
        return True
    if series.named(_NAMED_OFF):
        return False
    return True if series.named("mtc?") else None


def _marked_on(series: ScannedSeries, image: ScannedImage) -> bool:
    """Tell whether the header or the protocol marks an MT pulse."""
    marks = image.words("ScanOptions", "SequenceVariant") & {"MT", "MTC", "MT_GEMS"}
    return bool(marks or image.header.get("MTState") or (series.protocol and series.protocol.mt))


def _would_be_marked(image: ScannedImage, session: Sequence[ScannedSeries]) -> bool:
    """Tell whether the absence of a mark means anything: custom sequences have their own pulses."""
    details = image.header.get("PulseSequenceDetails", "")
    stated = "MTState" in image.header and "%CustomerSeq%" not in details
    if stated or _MARKS_ITS_PULSE.search(details):
        return True
    return any(
        "MTState" not in other.rule
        and _marked_on(other, peer)
        and _program(peer) == _program(image)
        for other in session
        for peer in other.images[:1]
    )


def _program(image: ScannedImage) -> str:
    """Return the pulse sequence's file, or else its name without the number of echoes."""
    return str(image.header.get("PulseSequenceDetails") or re.sub(r"\d+", "", image.sequence))


def mt_state(
    series: ScannedSeries, image: ScannedImage, session: Sequence[ScannedSeries]
) -> bool | None:
    """Return the MT state, or None if the headers do not say or the name contradicts them."""
    if "MTState" in series.rule:
        return bool(image.header["MTState"])
    if _marked_on(series, image):
        contradicted = series.named(r"pdw|t1w|mt[ _-]?off") and not named_state(series)
        return None if contradicted else True
    if _would_be_marked(image, session) and not named_state(series):
        return False
    return None
