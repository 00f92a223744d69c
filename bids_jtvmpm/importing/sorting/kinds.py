"""Recognise what a series is, from its headers and, where they are silent, its name."""

import re
from collections.abc import Sequence

from ..scanned_series import ScannedImage, ScannedSeries

_BODY_COILS = {"BC", "BODY", "Q-BODY", "QBODY", "Q_BODY"}
# The kind, the pattern of its pulse sequences, and that of the names which hint at it.
_CALIBRATIONS = (
    ("TB1EPI", r"seste|b1epi|b1sev|b1v2d", r"se_?ste"),
    ("TB1AFI", r"(?<![a-z])afi", r"afi(b1)?"),
    ("TB1RFM", r"(?<![a-z])rf_map", r"rf_map"),
    ("TB1map", r"dream|2db1map", r"dream"),
    ("TB1TFL", r"tfl\S*b1_?map", r"tfl_?b1(_?map)?"),
    ("B0", r"fm2d2|field_?map|b0map|b0rf", r"field[ _-]?map(ping)?|b0[ _-]?map"),
    ("RB1COR", r"sm3d|smaps", r"smaps?|sens(itivity)?(_?maps?)?|rf_?sens|rb1(cor)?"),
)
# The names of pulse sequences, by the kind of signal that they give.
_BALANCED = re.compile(r"tfi[23]d|trufi|ci3d|de3d|ps[23]d|b-?[ft]fe|t2ffe|fiesta|ssfp")
_PREPARED = re.compile(r"tfl|tfe|mp2?rage|bravo")
_GRADIENT_ECHO = re.compile(r"fl[23]d|flash|ffe|gre|spgr|swi")
# The values of ImageType that mark an image which the scanner computed from others.
_COMPUTED = {"DERIVED", "PROJECTION IMAGE", "MIP", "MNIP", "SWI", "SW_M", "T2_STAR MAP", "MEAN"}


def coil_of(series: ScannedSeries) -> str | None:
    """Return ``head`` or ``body`` for the coil that received, or None if nothing says."""
    if "Coil" in series.rule:
        return str(series.rule["Coil"])
    for key in ("ReceiveCoilActiveElements", "ReceiveCoilName", "CoilString"):
        if name := series.images[0].header.get(key):
            return "body" if name.upper().removeprefix("C:") in _BODY_COILS else "head"
    return None


def is_b1_map(image: ScannedImage) -> bool:
    """Tell whether the scanner marks an image as a map of the flip angle or of B1."""
    marked = image.types & {"FLIP ANGLE MAP", "B1", "B1 MAP", "B1_MAP", "M_B1"}
    return bool(marked) or "flip angle map" in image.header.get("ImageComments", "").lower()


def _values(images: Sequence[ScannedImage], key: str) -> set[float]:
    return {image.header[key] for image in images if key in image.header}


def _has_two_repetition_times(series: ScannedSeries) -> bool:
    """Tell whether a series holds two images that differ in repetition time alone, as in AFI."""
    images = series.magnitudes
    stated = set(series.protocol.repetition_times if series.protocol else ())
    two = 2 in (len(stated), len(_values(images, "RepetitionTimeExcitation")))
    alike = all(len(_values(images, key)) <= 1 for key in ("EchoTime", "FlipAngle"))
    return len(images) == 2 and two and alike


def _why_no_echoes(series: ScannedSeries) -> str:
    """Return why a series is no plain spoiled gradient echo, or nothing if it is one."""
    image = series.images[0]
    technique = image.words("ScanningSequence")
    variant = image.words("SequenceVariant")
    if (
        series.named("(aahead_)?scout|locali[sz]er|survey|loc|aahscout")
        or "scout" in image.sequence
    ):
        return "a localiser"
    if all(other.types & _COMPUTED for other in series.images):
        return "computed by the scanner"
    if "EP" in technique:
        return "echo-planar"
    prepared = _PREPARED.search(image.sequence) or "InversionTime" in image.header
    if prepared or "IR" in technique:
        return "magnetisation-prepared"
    if _BALANCED.search(image.sequence) or "TRSS" in variant:
        return "steady-state free precession"
    gradient_echo = "GR" in technique or "SP" in variant or _GRADIENT_ECHO.search(image.sequence)
    if "SE" in technique or not gradient_echo:
        return "not marked as a gradient echo"
    return ""


def recognise(series: ScannedSeries) -> tuple[str, str]:
    """Return the kind of a series, empty for one that we leave, and the reason."""
    if "Kind" in series.rule and (series.images or series.rule["Kind"] == "ignore"):
        kind = series.rule["Kind"]
        return ("", "the rules say to ignore it") if kind == "ignore" else (kind, "")
    if not series.images:
        return "", "holds no MR image"
    image = series.images[0]
    obstacle = _why_no_echoes(series)
    for kind, sequences, _ in _CALIBRATIONS:
        if re.search(sequences, image.sequence):
            return kind, f"sequence {image.sequence.split()[0]}"
    if any("FIELDMAPHZ" in other.types for other in series.images):
        return "B0", "ImageType marks a field map"
    if any(map(is_b1_map, series.images)):
        kind = "TB1TFL" if "tfl" in image.sequence else "TB1map"
        return kind, "ImageType marks a B1 map"
    if _has_two_repetition_times(series) and not obstacle:
        return "TB1AFI", "two images with two repetition times"
    echoes = len(_values(series.images, "EchoTime"))
    for kind, _, names in _CALIBRATIONS:
        most_echoes = 1 if kind == "RB1COR" else 2
        wrong_sequence = obstacle and kind in ("B0", "RB1COR")  # these are plain gradient echoes
        if series.named(names) and echoes <= most_echoes and not wrong_sequence:
            return kind, "by its name"
    if "tfl2d" in image.sequence and series.named("b1(_?map)?"):
        return "TB1TFL", "by its name"
    if series.named("b1([ _-]?map(ping)?)?|dam") and echoes <= 2:
        return "", 'named like a B1 scan of no known method: give its "Kind" in the rules'
    return ("", obstacle) if obstacle else ("echoes", "")


def _settings(series: ScannedSeries) -> list[object]:
    """Return what the head and body scans of a receive pair have in common."""
    image = series.images[0]
    keys = "EchoTime", "FlipAngle", "RepetitionTimeExcitation"
    return [*map(image.header.get, keys), image.shape, image.voxel]


def find_receive_pairs(session: Sequence[ScannedSeries]) -> None:
    """Recognise single images that differ only in the coil, one being the body coil."""
    candidates = [
        series
        for series in session
        if series.kind in ("echoes", "RB1COR")
        and len(series.magnitudes) == 1
        and "Kind" not in series.rule
    ]
    bodies = [series for series in candidates if coil_of(series) == "body"]
    heads = [series for series in candidates if coil_of(series) == "head"]
    for body in bodies:
        partners = [head for head in heads if _settings(head) == _settings(body)]
        if not partners:
            continue
        for series in (body, *partners):
            if series.kind == "echoes":
                series.kind = "RB1COR"
                series.why = ["one scan with the head coil and the body coil"]
