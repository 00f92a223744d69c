"""Tell whether a gradient-echo series had an MT pulse."""

import re
from collections.abc import Sequence

from ..scanned_series import ScannedImage, ScannedSeries

_NAMED_OFF = r"mt[ _-]?(off|0)|no[ _-]?mt"
_NAMED_ON = r"mtw|mt[ _-]?(on|1)"


def _named_on(series: ScannedSeries) -> bool:
    """Tell whether the name of a series says plainly that it had an MT pulse."""
    return series.named(_NAMED_ON) and not series.named(_NAMED_OFF)


def _marked_on(series: ScannedSeries, image: ScannedImage) -> bool:
    """Tell whether the header or the protocol marks an MT pulse."""
    marks = image.words("ScanOptions", "SequenceVariant") & {"MT", "MTC"}
    return bool(marks or image.header.get("MTState") or (series.protocol and series.protocol.mt))


def _known_to_mark(series: ScannedSeries, image: ScannedImage) -> bool:
    """Tell whether the table of sequences vouches for this one's marks."""
    if not (series.sequence and series.sequence.marks_mt):
        return False
    if not image.header.get("Manufacturer", "").upper().startswith("GE"):
        return True
    # GE marks the pulse in ScanOptions alone, and a site's variant extends the product's name.
    return "ScanOptions" in image.header and series.sequence.word in image.sequence.split()


def _would_be_marked(
    series: ScannedSeries, image: ScannedImage, session: Sequence[ScannedSeries]
) -> bool:
    """Tell whether the absence of a mark means anything: custom sequences have their own pulses."""
    details = image.header.get("PulseSequenceDetails", "")
    stated = "MTState" in image.header and "%CustomerSeq%" not in details
    if stated or _known_to_mark(series, image) or "%SiemensSeq%" in details:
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
    """Return the MT state, or None if the headers lack a mark that may not mean "off"."""
    if "MTState" in series.rule:
        return bool(image.header["MTState"])
    if _marked_on(series, image):
        return True
    if _would_be_marked(series, image, session) and not _named_on(series):
        return False
    return None
