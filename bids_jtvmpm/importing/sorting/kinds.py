"""Recognise what a series is, from its headers and, where they are silent, its name."""

import re
from collections.abc import Sequence

from ..known_sequences import UNWANTED, KnownSequence, look_up, resembled
from ..scanned_series import ScannedImage, ScannedSeries

_BODY_COILS = {"BC", "BODY", "Q-BODY", "QBODY", "Q_BODY"}
_LOCALISER = "(aah)?scout|locali[sz]er|survey"
# Where the headers leave room, these names of a series break the tie. With each kind go the most
# echoes that such a scan has.
_NAMED = (
    ("TB1EPI", r"se_?ste", 2),
    ("TB1AFI", r"afi(b1)?", 2),
    ("TB1RFM", r"rf_map", 2),
    ("TB1map", r"(three)?dream", 2),
    ("TB1TFL", r"tfl_?b1(_?map)?", 2),
    ("B0", r"field[ _-]?map(ping)?|b0[ _-]?map", 2),
    ("RB1COR", r"smaps?|sens(itivity)?(_?maps?|array|body|head)?|rf_?sens|rb1(cor)?", 1),
)
_GRADIENT_ECHOES = ("TB1AFI", "B0", "RB1COR")  # the calibration scans that are plain ones
# The values of ImageType that mark an image which the scanner computed from others.
_COMPUTED = {"DERIVED", "PROJECTION IMAGE", "MIP", "MNIP", "SWI", "SW_M", "MEAN", "WATER", "FAT"}
DREAM_MARKS = {"B1MAP", "TXMAP"}
_B1_MARKS = {"FLIP ANGLE MAP", "B1", "B1 MAP", "B1_MAP", "M_B1", *DREAM_MARKS}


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
    comment = image.header.get("ImageComments", "").lower().replace(" ", "")
    return bool(image.types & _B1_MARKS) or "flipanglemap" in comment


def is_computed(image: ScannedImage) -> bool:
    """Tell whether the scanner marks an image as a map, a projection or the like."""
    return any(word in _COMPUTED or word.endswith("MAP") for word in image.types)


def _values(images: Sequence[ScannedImage], key: str) -> set[float]:
    return {image.header[key] for image in images if key in image.header}


def _has_two_repetition_times(series: ScannedSeries) -> bool:
    """Tell whether a series holds two images that differ in repetition time alone, as in AFI."""
    images = series.magnitudes
    stated = set(series.protocol.repetition_times if series.protocol else ())
    two = 2 in (len(stated), len(_values(images, "RepetitionTimeExcitation")))
    alike = all(len(_values(images, key)) <= 1 for key in ("EchoTime", "FlipAngle"))
    return len(images) == 2 and two and alike


def other_sequence(series: ScannedSeries) -> str:
    """Return what the headers show a series to be, if that is no spoiled gradient echo."""
    image = series.images[0]
    technique = image.words("ScanningSequence")
    if series.sequence and series.sequence.kind in UNWANTED:
        return UNWANTED[series.sequence.kind]
    if "EP" in technique:
        return UNWANTED["echo-planar"]
    if "InversionTime" in image.header or "IR" in technique:
        return UNWANTED["prepared"]
    if "TRSS" in image.words("SequenceVariant"):
        return UNWANTED["unspoiled"]
    return "a spin echo" if "SE" in technique else ""


def _is_gradient_echo(series: ScannedSeries, table: list[KnownSequence]) -> bool:
    """Tell by the headers, and where they say no more than "research mode", by the name."""
    image = series.images[0]
    if "GR" in image.words("ScanningSequence") or "SP" in image.words("SequenceVariant"):
        return True
    known = series.sequence or look_up(series.name, table)
    return bool(known and known.kind == "echoes")


def _by_marks(series: ScannedSeries) -> tuple[str, str] | None:
    """Return the kind of calibration scan that the headers show, and how."""
    known = series.sequence
    if known and known.kind not in ("echoes", *UNWANTED):
        return known.kind, f"sequence {known.word}"
    if any("FIELDMAPHZ" in image.types for image in series.images):
        return "B0", "ImageType marks a field map"
    if any(map(is_b1_map, series.images)):
        return "TB1TFL" if known and known.word == "tfl" else "TB1map", "ImageType marks a B1 map"
    if _has_two_repetition_times(series) and not other_sequence(series):
        return "TB1AFI", "two images with two repetition times"
    return None


def is_named_localiser(series: ScannedSeries) -> bool:
    """Tell whether the name of a series begins as that of a localiser."""
    return bool(re.match(_LOCALISER, series.name, re.IGNORECASE))


def _by_name(series: ScannedSeries) -> tuple[str, str] | None:
    """Return what the name says of a series, where its headers leave room for that."""
    image, echoes = series.images[0], len(_values(series.images, "EchoTime"))
    is_2d = image.header.get("MRAcquisitionType") != "3D"
    localiser = series.named(_LOCALISER) or (is_2d and series.named("loc"))
    # Several echoes speak against a localiser, unless the name says nothing else.
    if localiser and (echoes <= 1 or re.fullmatch(_LOCALISER, series.name, re.IGNORECASE)):
        return "", UNWANTED["localiser"]
    is_plain = bool(series.sequence and series.sequence.kind == "echoes")
    for kind, names, most_echoes in _NAMED:
        possible = not other_sequence(series) if kind in _GRADIENT_ECHOES else not is_plain
        if possible and echoes <= most_echoes and series.named(names):
            return kind, "by its name"
    if "tfl2d" in image.sequence and series.named("b1(_?map)?|presattfl"):
        return "TB1TFL", "by its name"
    if series.named("b1([ _-]?map(ping)?)?|dam") and echoes <= 2:
        return "", 'named like a B1 scan of no known method: give its "Kind" in the rules'
    return None


def recognise(series: ScannedSeries, table: list[KnownSequence]) -> tuple[str, str]:
    """Return the kind of a series, empty for one that we leave, and the reason."""
    if "Kind" in series.rule and (series.images or series.rule["Kind"] == "ignore"):
        kind = series.rule["Kind"]
        return ("", "the rules say to ignore it") if kind == "ignore" else (kind, "")
    if not series.images:
        return "", "holds no MR image"
    if found := _by_marks(series) or _by_name(series):
        return found
    if all(map(is_computed, series.images)):
        return "", "computed by the scanner"
    obstacle = other_sequence(series)
    if not obstacle and _is_gradient_echo(series, table):
        return "echoes", ""
    similar = resembled(series.images[0].sequence, table)
    headers_allow = not obstacle or (similar and similar.kind not in ("echoes", *_GRADIENT_ECHOES))
    if similar and headers_allow:
        return similar.kind, f"a sequence named after {similar.word}"
    return "", obstacle or "not marked as a gradient echo"


def drop_computed(series: ScannedSeries) -> None:
    """Take the scanner's own maps out of a series of echoes: they are marked, or have no TE."""
    timed = sum("EchoTime" in image.header for image in series.magnitudes)
    may_lack_time = timed < 2 or "EchoTime" in series.rule
    echoes = [
        image
        for image in series.images
        if not is_computed(image) and (may_lack_time or "EchoTime" in image.header)
    ]
    if 0 < len(echoes) < len(series.images):
        series.computed_images = len(series.images) - len(echoes)
        series.why.append(f"{series.computed_images} computed image(s) are left")
        series.images = echoes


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
