"""Name the images of each B1 method."""

import math
from collections.abc import Sequence

from ...errors import Problems
from ...grouping import grouped
from ..scanned_series import (
    BidsFile,
    Measurement,
    ScannedImage,
    ScannedSeries,
    nearest,
    number_runs,
)
from .kinds import DREAM_MARKS, is_b1_map, is_computed
from .se_ste import spin_and_stimulated

METHODS = ("TB1EPI", "TB1AFI", "TB1DAM", "TB1map", "TB1TFL", "TB1RFM")  # the preferred first
_LEAST_SATURATION = 45  # degrees; readouts stay far below it
_DOUBLE_ANGLE_TOLERANCE = 0.01  # relative, by which the second angle may miss twice the first

Member = tuple[ScannedSeries, ScannedImage]  # an image, and the series that holds it


def _measured(series: ScannedSeries) -> list[ScannedImage]:
    """Return the magnitude images of a series, without the maps that the scanner made of them."""
    images = [image for image in series.magnitudes if not is_b1_map(image)]
    return [image for image in images if not is_computed(image)] or images


def _pairs(scans: Sequence[ScannedSeries]) -> list[list[Member]]:
    """Pair magnitude images, which lie in one series or in two that follow each other."""
    pairs = []
    for alike in grouped(scans, lambda series: series.images[0].filters):
        members = [(series, image) for series in alike for image in _measured(series)]
        pairs += [members[k : k + 2] for k in range(0, len(members), 2)]
    return pairs


def _check_pair(pair: Sequence[Member]) -> None:
    """Refuse a pair that lacks an image, reaches into a longer series, or differs in size."""
    series, first = pair[0]
    for owner, _ in pair:
        if (count := len(_measured(owner))) > 2 and count % 2:
            raise owner.pick(f"{series.kind} needs two of its {count} images")
    others = [other for other, _ in pair if other is not series]
    if len(pair) != 2 or any(len(_measured(other)) > 2 for other in others):
        raise series.refusal(f"{series.kind} needs two magnitude images")
    _, second = pair[1]
    if first.shape != second.shape:
        raise series.refusal("its two images differ in size, so a slice is missing")


def _afi(pair: Sequence[Member]) -> Measurement:
    """Name an AFI pair by its repetition times, from the rules, the headers or the protocol."""
    _check_pair(pair)
    series, _ = pair[0]
    key = "RepetitionTimeExcitation"
    times = [image.header.get(key, 0) for _, image in pair]
    if isinstance(series.rule.get(key), list):
        times = series.rule[key]
    elif times[0] == times[1] and series.protocol:
        times = list(series.protocol.repetition_times[:2])
        series.unchecked.append("the images are taken to be in the order of the protocol's alTR")
    if len(set(times) - {0}) != 2:
        raise series.question(
            "the headers do not give both repetition times of AFI",
            RepetitionTimeExcitation="[<seconds of the first image>, <of the second>]",
        )
    series.require([image for _, image in pair], FlipAngle="degrees")
    series.why.append(f"TR {1000 * min(times):g} and {1000 * max(times):g} ms")
    files = []
    for (owner, image), time in zip(pair, times, strict=True):
        acq = "tr1" if time == min(times) else "tr2"
        files.append(BidsFile(owner, image, "TB1AFI", {"acq": acq}, sidecar={key: time}))
    return files


def _double_angle(pair: Sequence[Member]) -> Measurement:
    """Name a double-angle pair, the smaller angle first."""
    _check_pair(pair)
    pair = sorted(pair, key=lambda member: member[1].header.get("FlipAngle", 0))
    (low_series, low_image), (high_series, high_image) = pair
    low = low_image.header.get("FlipAngle", 0)
    high = high_image.header.get("FlipAngle", 0)
    if not low or not math.isclose(high, 2 * low, rel_tol=_DOUBLE_ANGLE_TOLERANCE):
        raise low_series.question(
            "the double-angle method needs the angles α and 2α", FlipAngle="<degrees of each image>"
        )
    return [
        BidsFile(low_series, low_image, "TB1DAM", {"flip": "1"}),
        BidsFile(high_series, high_image, "TB1DAM", {"flip": "2"}),
    ]


def _unmarked_vendor_maps(scans: Sequence[ScannedSeries]) -> list[Member]:
    """Take the first image of a series for its ready-made map, where no image is marked."""
    maps = [(series, series.magnitudes[0]) for series in scans if 0 < len(series.magnitudes) <= 2]
    if len(maps) > 1 and "2db1map" not in maps[0][1].sequence:
        numbers = ", ".join(str(series.number) for series, _ in maps)
        raise scans[0].refusal(
            f"nothing tells which of the series {numbers} is the B1 map",
            "Name the others with --skip",
        )
    for series, _ in maps:
        if len(series.magnitudes) == 2:
            series.unchecked.append(
                "the first image is taken for the map, and the second for anatomy"
            )
    return maps


def _anatomy_of(b1_map: Member, others: Sequence[Member]) -> Member | None:
    """Return the first magnitude of a map's size, from the nearest series that has one."""
    map_series, map_image = b1_map
    first_images: dict[ScannedSeries, ScannedImage] = {}
    for series, image in others:
        if image.part == "mag" and image.shape == map_image.shape:
            first_images.setdefault(series, image)
    closest = nearest(first_images, map_series)
    return (closest, first_images[closest]) if closest else None


def _maps(scans: Sequence[ScannedSeries]) -> list[tuple[Member, Member | None]]:
    """Return each map that a scanner computed, with its anatomical image if there is one."""
    members = [(series, image) for series in scans for image in series.images]
    maps = [
        (series, image) for series, image in members if is_b1_map(image) and image.part == "mag"
    ]
    is_dream = any(series.sequence and "dream" in series.sequence.word for series in scans)
    if not maps and scans[0].kind == "TB1map" and (not is_dream or "Images" in scans[0].rule):
        maps = _unmarked_vendor_maps(scans)
    elif not maps and not is_dream and len(members) == 2:
        series, image = members[1]
        series.unchecked.append("the second image is taken for the map, as in the hMRI toolbox")
        maps = [(series, image)]
    if not maps and len(scans[0].magnitudes) > 2:
        raise scans[0].pick("no image is marked as the B1 map, which comes first if you name two")
    if not maps:
        raise scans[0].refusal("no image is marked as the B1 map", "Export the map too")
    others = [member for member in members if member not in maps and not is_computed(member[1])]
    return [(b1_map, _anatomy_of(b1_map, others)) for b1_map in maps]


def _angle_map(member: Member, anatomy: Member | None) -> Measurement:
    """Name a TFL or RF map of the flip angle, whose header must state the pulse that was mapped."""
    series, image = member
    angle = image.header.get("FlipAngle", 0)
    if "FlipAngle" not in series.rule:
        if angle < _LEAST_SATURATION:
            raise series.question(
                f"its FlipAngle of {angle:g}° cannot be that of the pulse which was mapped; some "
                "scanners state the readout's",
                FlipAngle="<degrees of the preparation pulse>",
            )
        series.unchecked.append(
            f"FlipAngle, {angle:g}°, is taken for this B1 scan's nominal angle; compare your first "
            "B1 map with the scanner's"
        )
    files = [BidsFile(series, image, series.kind, {"acq": "famp"})]
    if anatomy:
        anatomy_series, anatomy_image = anatomy
        files.append(BidsFile(anatomy_series, anatomy_image, series.kind, {"acq": "anat"}))
    return files


def _nominal_value(series: ScannedSeries, image: ScannedImage) -> float:
    """Return the value of a vendor's map that means the nominal angle."""
    header = image.header
    vendor = header.get("Manufacturer", "").upper()
    if "B1Scale" in series.rule:
        return float(series.rule["B1Scale"])
    if vendor.startswith("PHILIPS") and is_b1_map(image):
        series.unchecked.append("Philips' displayed values are taken for percent")
        if not header.get("UsePhilipsFloatNotDisplayScaling"):
            return 100.0
        if slopes := header.get("PhilipsRescaleSlope", 0) * header.get("PhilipsScaleSlope", 0):
            return float(100 / slopes)
    if image.types & DREAM_MARKS and "FlipAngle" in header and vendor.startswith("SIEMENS"):
        return float(10 * header["FlipAngle"])  # as the echoes of a real scan bear out
    in_tenths = "2db1map" in image.sequence or ("dream" in image.sequence and is_b1_map(image))
    if in_tenths and "FlipAngle" in header and not vendor.startswith("PHILIPS"):
        series.unchecked.append(
            f"values are taken for tenths of a degree, of {header['FlipAngle']:g}°"
        )
        return float(10 * header["FlipAngle"])
    raise series.question(
        "the scale of this B1 map is unknown", B1Scale="<the value that means the nominal angle>"
    )


def _ready_made(member: Member, anatomy: Member | None) -> Measurement:
    """Name a vendor's B1 map, and scale it to percent of the nominal angle."""
    series, image = member
    nominal = _nominal_value(series, image)
    series.why.append(f"scaled to percent: {nominal:g} is the nominal angle")
    # The fields that would let a reader scale it again are dropped.
    stale = [key for key in image.header if "Philips" in key or key == "FlipAngle"]
    sidecar = {**dict.fromkeys(stale), "Units": "percent"}
    files = [BidsFile(series, image, "TB1map", {"acq": "b1"}, sidecar, scale=100 / nominal)]
    if anatomy:
        anatomy_series, anatomy_image = anatomy
        files.append(BidsFile(anatomy_series, anatomy_image, "magnitude", {"acq": "b1"}))
    return files


def sort_transmit(
    kind: str, session: Sequence[ScannedSeries], problems: Problems
) -> list[Measurement]:
    """Return the B1 measurements of one of the METHODS among the series of a session."""
    measurements: list[Measurement] = []
    scans = [series for series in session if series.kind == kind]
    if kind == "TB1EPI":
        for series in scans:
            if series.magnitudes:
                with problems.collect():
                    measurements.append(spin_and_stimulated(series))
    elif kind in ("TB1AFI", "TB1DAM"):
        for pair in _pairs(scans):
            with problems.collect():
                measurements.append(_afi(pair) if kind == "TB1AFI" else _double_angle(pair))
    else:
        name_files = _ready_made if kind == "TB1map" else _angle_map
        for same_protocol in grouped(scans, lambda series: series.protocol_name):
            with problems.collect():
                maps = _maps(same_protocol)
                measurements += [name_files(b1_map, anatomy) for b1_map, anatomy in maps]
    number_runs(measurements)
    return measurements
