"""Check the metadata of a B1 measurement, and put its images in order."""

import dataclasses
import math
import re
import unicodedata

import numpy as np

from ...bids.sidecars import Scan, on_metadata
from ...errors import InputError
from ...findings import Finding
from ...grouping import grouped
from ...images.reading import Storage
from ...settings import Settings
from ..plan import TransmitScan
from ..series.comparing import check_alike
from ..series.scaling import common_scales, stored_value_of
from ..series.signal_keys import RULES
from ..session import Session
from .b0_scans import read_field_map
from .links import member_and_tail, namesakes

_REMEDY = "Correct it, give the right values with --metadata, or go without by --b1 none."
# The T1 that the hMRI toolbox assumes for SE/STE at two field strengths. We interpolate between.
_ASSUMED_AT_TESLA = (3.0, 7.0)
_ASSUMED_T1_SECONDS = (1.192, 1.633)
_MIN_AFI_TR_RATIO = 1.5  # the second TR over the first
_DOUBLE_ANGLE_TOLERANCE = 0.01  # relative, between the higher angle and twice the lower
_MIN_SE_STE_ANGLES = 3
# What tells repeats apart, such as the voltage, only warns here: no image can be left out.
_RULES = [rule._replace(refuses=False) if rule.repeats_only else rule for rule in RULES]

# Spellings of Units, in lower case and without separators, and the stored value of one degree.
_ANGLES = {
    r"deg(rees?)?|°": 1.0,
    r"(0\.1|1/10|deci|tenths?(ofa?)?)(deg(rees?)?|°)|(deg(rees?)?|°)([x*×]|/)10": 10.0,
    r"rad(ians?)?": math.pi / 180,
}
# Units that leave the choice between percent and a ratio to the map's values.
_RELATIVE = re.compile(r"|.*(percent|%|ratio|arbitrary|fraction|relative|less).*|[ap]u|n/a|none|1")
# Units of a field or a voltage, from which the flip angle does not follow.
_FIELDS = re.compile(r"(micro|nano|[muµμn])?t(esla)?(/v)?|k?hz|rad/s|v(olts?)?")


def _members(scans: list[Scan], *names: str) -> list[Scan]:
    """Return the images whose ``acq`` starts with each of ``names``, or refuse any other set.

    An image with no such ``acq`` is passed over, as is the 4D file from which they were split.
    """
    scans = [scan for scan in scans if member_and_tail(scan)[0]] or scans
    by_name = {member_and_tail(scan)[0]: scan for scan in scans}
    if sorted(by_name) != sorted(names) or len(scans) != len(names):
        wanted = " and ".join(f"acq-{name}" for name in names)
        raise InputError(f"{scans[0].path}: needs one image each of {wanted}. {_REMEDY}")
    return [by_name[name] for name in names]


def _afi(scans: list[Scan]) -> TransmitScan:
    """Plan an AFI scan: two images at one flip angle, with a short and a long TR."""
    short, long = _members(scans, "tr1", "tr2")
    short_tr = short.repetition_time()
    long_tr = long.repetition_time()
    if long_tr < _MIN_AFI_TR_RATIO * short_tr:
        same = short_tr == long_tr
        cause = "Converters often write one TR to both." if same else "Are they swapped?"
        raise InputError(
            f"{long.path}: RepetitionTimeExcitation is {long_tr:g} s, and {short_tr:g} s for "
            f"acq-tr1, but AFI needs a much longer second TR. {cause} {_REMEDY}"
        )
    angle = short.number("FlipAngle")
    if angle != long.number("FlipAngle"):
        raise InputError(f"{long.path}: FlipAngle differs from that of acq-tr1. {_REMEDY}")
    return TransmitScan(
        "TB1AFI",
        (short.path, long.path),
        companion=short.path,
        flip_angles=(angle,),
        tr_ratio=long_tr / short_tr,
    )


def _double_angle(scans: list[Scan]) -> TransmitScan:
    """Plan a double-angle scan: two images, at α and 2α."""
    scans = sorted(scans, key=lambda scan: scan.number("FlipAngle"))
    angles = [scan.number("FlipAngle") for scan in scans]
    if len(scans) != 2 or not math.isclose(
        angles[1], 2 * angles[0], rel_tol=_DOUBLE_ANGLE_TOLERANCE
    ):
        raise InputError(
            f"{scans[0].path}: the double-angle method needs two images with FlipAngle α and 2α, "
            f"not {angles}. {_REMEDY}"
        )
    single, double = scans
    return TransmitScan(
        "TB1DAM", (single.path, double.path), companion=single.path, flip_angles=(angles[0],)
    )


def _angle_map(scans: list[Scan], settings: Settings) -> TransmitScan:
    """Plan a TB1TFL or TB1RFM scan: a map of angles, with or without an anatomical image."""
    if not any(member_and_tail(scan)[0] == "anat" for scan in scans):
        (angles,) = _members(scans, "famp")
        companion = None
    else:
        angles, anatomy = _members(scans, "famp", "anat")
        companion = anatomy.path
    kind = angles.name.suffix
    # The anatomical image may carry the readout's angle, not that of the preparation.
    if kind == "TB1TFL":
        scale = settings.b1_scale or _angle_scale(angles)
        if scale:  # then the nominal angle is not needed
            stated = angles.value("FlipAngle")
            flip_angles = (stated,) if stated else ()
            return TransmitScan(kind, (angles.path,), companion, flip_angles, scale=scale)
    return TransmitScan(kind, (angles.path,), companion, (angles.number("FlipAngle"),))


def _unit(scan: Scan) -> str:
    """Return ``Units`` in lower case and without separators."""
    text = unicodedata.normalize("NFKC", scan.text("Units")).lower()
    return re.sub(r"[\s_()\[\]-]|\.(?!\d)", "", text)


def _angle_scale(scan: Scan) -> float | None:
    """Return the stored value that means the nominal angle, if ``Units`` is one of angles."""
    for pattern, per_degree in _ANGLES.items():
        if re.fullmatch(pattern, _unit(scan)):
            if not scan.has("FlipAngle"):
                raise InputError(
                    f"{scan.path}: Units is {scan.text('Units')}, but FlipAngle is missing. Give "
                    "the nominal angle with --metadata, or its stored value with --b1-scale."
                )
            return per_degree * scan.number("FlipAngle")
    return None


def _ready_made(
    scan: Scan, session: Session, settings: Settings, notes: list[Finding]
) -> TransmitScan:
    """Plan a TB1map, with the stored value of the nominal angle if the options or Units give it."""
    siblings = namesakes(scan, session)
    # Beside a B0 map of the same name, the magnitude image is that map's.
    companion = (
        siblings["magnitude"].path
        if "magnitude" in siblings and "fieldmap" not in siblings
        else None
    )
    scale = settings.b1_scale or _angle_scale(scan)
    if scale and settings.b1_units != "auto":
        raise InputError(
            f"{scan.path}: Units is {scan.text('Units')}, which contradicts --b1-units. Drop the "
            "option, or correct Units with --metadata."
        )
    if not scale and settings.b1_units == "auto" and not _RELATIVE.fullmatch(_unit(scan)):
        unknown = f"Units is {scan.text('Units'):.60}, which does not tell the flip angle."
        remedy = "Give the value that means the nominal angle with --b1-scale."
        if _FIELDS.fullmatch(_unit(scan)):
            raise InputError(f"{scan.path}: {unknown} {remedy}")
        finding = f"{scan.path.name} is read as percent or as a ratio."
        notes.append(Finding("warn", "metadata", finding, unknown, remedy))
    return TransmitScan(
        "TB1map", (scan.path,), companion, scale=scale, display_scale=stored_value_of(100, scan)
    )


def _spin_and_stimulated(
    scans: list[Scan], session: Session, tesla: float | None, notes: list[Finding]
) -> TransmitScan:
    """Plan an SE/STE scan: a spin and a stimulated echo at each angle, and a B0 map if any."""
    pairs = [
        sorted(pair, key=lambda scan: int(scan.name.get("echo") or 0))
        for pair in grouped(scans, lambda scan: scan.number("FlipAngle"))
    ]
    pairs.sort(key=lambda pair: pair[0].number("FlipAngle"))
    complete = all([scan.name.get("echo") for scan in pair] == ["1", "2"] for pair in pairs)
    if len(pairs) < _MIN_SE_STE_ANGLES or not complete:
        raise InputError(
            f"{scans[0].path}: SE/STE needs echo-1 and echo-2 for each of at least three values of "
            f"FlipAngle. {_REMEDY}"
        )
    field_map = None
    try:
        field_map = read_field_map(scans, session)
        if field_map is None:
            notes.append(
                on_metadata("The SE/STE B1 map is not unwarped: the session has no B0 map for it.")
            )
    except InputError as error:
        notes.append(on_metadata(f"The SE/STE B1 map is not unwarped. {error}"))
    spin_echoes = [pair[0] for pair in pairs]
    stimulated_echoes = [pair[1] for pair in pairs]
    mixing_time = scans[0].number("MixingTime")
    tesla = tesla or scans[0].number("MagneticFieldStrength")
    return TransmitScan(
        "TB1EPI",
        tuple(scan.path for scan in spin_echoes + stimulated_echoes),
        flip_angles=tuple(scan.number("FlipAngle") for scan in spin_echoes),
        mixing_time=mixing_time,
        assumed_t1=float(np.interp(tesla, _ASSUMED_AT_TESLA, _ASSUMED_T1_SECONDS)),
        field_map=field_map,
    )


def _by_kind(
    scans: list[Scan],
    session: Session,
    tesla: float | None,
    settings: Settings,
    notes: list[Finding],
) -> TransmitScan:
    """Plan a B1 measurement by the method that its suffix names."""
    first = scans[0]
    match first.name.suffix:
        case "TB1AFI":
            return _afi(scans)
        case "TB1DAM":
            return _double_angle(scans)
        case "TB1TFL" | "TB1RFM":
            return _angle_map(scans, settings)
        case "TB1EPI":
            return _spin_and_stimulated(scans, session, tesla, notes)
        case "TB1map" if len(scans) == 1:
            return _ready_made(first, session, settings, notes)
        case "TB1map":
            raise InputError(f"{first.path}: also exists as {scans[1].path.name}. Remove one.")
    raise InputError(
        f"{first.path}: {first.name.suffix} scans are not supported. Add a TB1map made by another "
        "tool and select it with --bids-filter-file, or use --b1 none."
    )


def read_transmit(
    scans: list[Scan],
    session: Session,
    tesla: float | None,
    settings: Settings,
    notes: list[Finding],
) -> TransmitScan:
    """Return the plan for one B1 measurement; ``tesla`` is the series' field strength, if known."""
    plan = _by_kind(scans, session, tesla, settings, notes)
    if settings.b1_scale and not plan.scale:
        raise InputError(
            f"{scans[0].path}: --b1-scale applies to a TB1map or TB1TFL only. Drop the option."
        )
    compared = [scan for scan in scans if scan.path in plan.images]
    check_alike(compared, notes, _RULES)
    scales = common_scales(compared, notes)
    return dataclasses.replace(
        plan,
        trusted=settings.trust_b1,
        field_strength=tesla or scans[0].value("MagneticFieldStrength"),
        storage=tuple(Storage(scale=scales[path]) for path in plan.images),
    )
