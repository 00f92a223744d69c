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
from .kinds import is_b1_map
from .se_ste import spin_and_stimulated

METHODS = ("TB1EPI", "TB1AFI", "TB1DAM", "TB1map", "TB1TFL", "TB1RFM")  # the preferred first
_LEAST_SATURATION = 45  # degrees; readouts stay far below it

Member = tuple[ScannedSeries, ScannedImage]


def _pairs(series: Sequence[ScannedSeries]) -> list[list[Member]]:
    """Pair magnitude images, which lie in one series or in two that follow each other."""
    pairs = []
    for alike in grouped(series, lambda one: one.images[0].filters):
        members = [
            (one, image) for one in alike for image in one.magnitudes if not is_b1_map(image)
        ]
        pairs += [members[k : k + 2] for k in range(0, len(members), 2)]
    return pairs


def _check_pair(pair: Sequence[Member]) -> None:
    series = pair[0][0]
    if len(pair) != 2 or any(len(one.magnitudes) > 2 for one, _ in pair if one is not series):
        raise series.refusal(f"{series.kind} needs two magnitude images")
    if pair[0][1].shape != pair[1][1].shape:
        raise series.refusal("its two images differ in size, so a slice is missing")


def _afi(pair: Sequence[Member]) -> Measurement:
    _check_pair(pair)
    series, key = pair[0][0], "RepetitionTimeExcitation"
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
    return [
        BidsFile(one, image, "TB1AFI", {"acq": "tr1" if time == min(times) else "tr2"}, {key: time})
        for (one, image), time in zip(pair, times, strict=True)
    ]


def _dam(pair: Sequence[Member]) -> Measurement:
    _check_pair(pair)
    pair = sorted(pair, key=lambda member: member[1].header.get("FlipAngle", 0))
    low, high = (image.header.get("FlipAngle", 0) for _, image in pair)
    if not low or not math.isclose(high, 2 * low, rel_tol=0.01):
        raise pair[0][0].question(
            "the double-angle method needs the angles α and 2α", FlipAngle="<degrees of each image>"
        )
    return [BidsFile(*member, "TB1DAM", {"flip": str(k)}) for k, member in enumerate(pair, 1)]


def _maps(series: Sequence[ScannedSeries]) -> list[tuple[Member, Member | None]]:
    """Return each map that a scanner computed, with its anatomical image if there is one."""
    members = [(one, image) for one in series for image in one.images]
    maps = [(one, image) for one, image in members if is_b1_map(image) and image.part == "mag"]
    if not maps and series[0].kind == "TB1map":
        maps = [(one, one.magnitudes[0]) for one in series if 0 < len(one.magnitudes) <= 2]
        if len(maps) > 1 and "2db1map" not in maps[0][1].sequence:
            numbers = ", ".join(str(one.number) for one, _ in maps)
            raise series[0].refusal(
                f"nothing tells which of the series {numbers} is the B1 map",
                "Name the others with --skip",
            )
        for one in (one for one, _ in maps if len(one.magnitudes) == 2):
            one.unchecked.append("the first image is taken for the map, and the second for anatomy")
    elif not maps and len(members) == 2:
        maps = members[1:]
        maps[0][0].unchecked.append("the second image is taken for the map, as in the hMRI toolbox")
    if not maps:
        raise series[0].refusal("no image is marked as the B1 map", "Export the map too")
    found = []
    for member in maps:
        anatomy = {
            one: image
            for one, image in reversed(members)
            if (one, image) not in maps and image.part == "mag" and image.shape == member[1].shape
        }
        closest = nearest(anatomy, member[0])
        found.append((member, (closest, anatomy[closest]) if closest else None))
    return found


def _angle_map(member: Member, anatomy: Member | None) -> Measurement:
    series, image = member
    angle = image.header.get("FlipAngle", 0)
    if "FlipAngle" not in series.rule:
        if angle < _LEAST_SATURATION:
            raise series.question(
                f"its FlipAngle of {angle:g}° cannot be that of the pulse which was mapped; some "
                "scanners state the readout's",
                FlipAngle="<degrees of the preparation pulse>",
            )
        series.unchecked.append(f"FlipAngle, {angle:g}°, is taken for the pulse that was mapped")
    targets = [BidsFile(series, image, series.kind, {"acq": "famp"})]
    return targets + ([BidsFile(*anatomy, series.kind, {"acq": "anat"})] if anatomy else [])


def _nominal_value(series: ScannedSeries, image: ScannedImage) -> float:
    """Return the value of a vendor's map that means the nominal angle."""
    header, vendor = image.header, image.header.get("Manufacturer", "").upper()
    if "B1Scale" in series.rule:
        return float(series.rule["B1Scale"])
    if vendor.startswith("PHILIPS") and is_b1_map(image):
        series.unchecked.append("Philips' displayed values are taken for percent")
        if not header.get("UsePhilipsFloatNotDisplayScaling"):
            return 100.0
        if slopes := header.get("PhilipsRescaleSlope", 0) * header.get("PhilipsScaleSlope", 0):
            return float(100 / slopes)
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
    nominal = _nominal_value(*member)
    member[0].why.append(f"scaled to percent: {nominal:g} is the nominal angle")
    # The fields that would let a reader scale it again are dropped.
    stale = [key for key in member[1].header if "Philips" in key or key == "FlipAngle"]
    sidecar = {**dict.fromkeys(stale), "Units": "percent"}
    targets = [BidsFile(*member, "TB1map", {"acq": "b1"}, sidecar, 100 / nominal)]
    return targets + ([BidsFile(*anatomy, "magnitude", {"acq": "b1"})] if anatomy else [])


def sort_transmit(series: Sequence[ScannedSeries], problems: Problems) -> list[Measurement]:
    """Return the B1 measurements among the series of a session."""
    found: list[Measurement] = []
    for kind in METHODS:
        own = [one for one in series if one.kind == kind]
        if kind == "TB1EPI":
            for one in (one for one in own if one.magnitudes):
                with problems.collect():
                    found.append(spin_and_stimulated(one))
        elif kind in ("TB1AFI", "TB1DAM"):
            for pair in _pairs(own):
                with problems.collect():
                    found.append(_afi(pair) if kind == "TB1AFI" else _dam(pair))
        else:
            name = _ready_made if kind == "TB1map" else _angle_map
            for protocol in grouped(own, lambda one: one.protocol_name):
                with problems.collect():
                    found += [name(*images) for images in _maps(protocol)]
    number_runs(found)
    return found
