"""Name the images for which the signal equation fails, as unspoiled or slice-selective ones."""

import re
from collections.abc import Iterator, Sequence

from ...bids.filters import leaving_out
from ...bids.json_files import as_flag
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding
from ..plan import Acquisition

# The vendors' names, in lower case and without separators. Echoes of a balanced or reversed
# sequence do not decay with T2*; those of an unspoiled one do, so they still give R2*.
_NO_DECAY = re.compile(
    r"ssfp|truefisp|trufi|fiesta|b[ft]fe|balanced|ciss|psif|dess|t2ffe|basg|^tfi|^(ci|de|ps)[23]d"
)
_UNSPOILED = re.compile(r"fisp|(un|non|not)spoiled|(?<!spoiled)grass|^fi[23]d")
PARTS = {"phase": {"P", "PHASE"}, "real": {"R", "REAL"}, "imag": {"I", "IMAGINARY"}}
_NAMES = ("PulseSequenceType", "SequenceName", "PulseSequenceName")


def _objections(scan: Scan) -> dict[str, object]:
    """Return the keys that speak against the image, with the values of a spoiled sequence."""
    needs_spoiling = scan.name.suffix != "MEGRE"
    objections: dict[str, object] = {}
    for key in _NAMES:
        name = re.sub(r"[^a-z0-9]", "", scan.text(key).lower())
        if _NO_DECAY.search(name) or (needs_spoiling and _UNSPOILED.search(name)):
            objections[key] = "SPGR"
    if needs_spoiling and as_flag(scan.lookup("SpoilingState")[0]) is False:
        objections["SpoilingState"] = True
    return objections


def check_spoiled(scans: Sequence[Scan], notes: list[Finding]) -> None:
    """Refuse what the sidecars call unspoiled, and warn if they speak of gradients alone."""
    if wrong := [scan for scan in scans if _objections(scan)]:
        first = wrong[0]
        stated = " and ".join(f"{key} is {first.text(key):.60}" for key in _objections(first))
        spoiled = {key: value for scan in wrong for key, value in _objections(scan).items()}
        others = [scan.name for scan in scans if scan not in wrong]
        without = leaving_out([scan.name for scan in wrong], others)
        raise InputError(
            f"{first.path}: {stated}, and we model spoiled gradient echoes only. Leave such "
            f"images out with this --bids-filter-file: {without}. "
            "Only if the sidecars are wrong, overrule them with this --metadata: "
            f"{overriding(wrong, spoiled)}."
        )
    for scan in scans:
        if scan.name.suffix == "MEGRE":
            continue
        by_gradient = scan.text("SpoilingType").upper() == "GRADIENT"
        if by_gradient or scan.value("SpoilingRFPhaseIncrement") == 0:
            notes.append(
                Finding(
                    "warn",
                    "no_rf_spoiling",
                    f"By SpoilingType or SpoilingRFPhaseIncrement, {scan.path.name} has no RF "
                    "spoiling.",
                    "Gradients alone leave a signal that depends on T2, unless TR is much longer.",
                    "Check the protocol: R1 and MTsat may be far off. If the sidecars are wrong, "
                    "correct them with --metadata.",
                )
            )
            return


def _stated_part(scan: Scan) -> str | None:
    """Return the part of a complex image that ImageType names, unless that is the magnitude."""
    words = set() if scan.imaginary else scan.words("ImageType")
    parts = (part for part, marks in PARTS.items() if marks & words)
    return None if words & {"M", "MAGNITUDE"} else next(parts, None)


def check_magnitudes(scans: Sequence[Scan]) -> None:
    """Refuse images whose sidecars call them another part than the magnitude."""
    if wrong := [scan for scan in scans if _stated_part(scan)]:
        part = _stated_part(wrong[0])
        raise InputError(
            f"{wrong[0].path}: by their ImageType, these are {part} images and no magnitudes. Add "
            f"part-{part} to their names and to those of their sidecars. If they are magnitudes, "
            f"give this --metadata: {overriding(wrong, {'ImageType': ['ORIGINAL', 'M']})}."
        )


def is_in_slices(scan: Scan) -> bool:
    """Tell whether the sidecars say that the slices were excited one by one."""
    return scan.text("MRAcquisitionType").upper() == "2D"


def slice_selection(plan: Acquisition, scans: Sequence[Scan]) -> Iterator[Finding]:
    """Yield a failure if maps that rest on the flip angle come from 2D scans."""
    in_slices = [scan for scan in scans if is_in_slices(scan)]
    if in_slices and "R1" in plan.maps():
        yield Finding(
            "fail",
            "slice_profile",
            f"MRAcquisitionType is 2D in {in_slices[0].path.name}, so R1, M0, PD and MTsat may be "
            "off by half or more.",
            "The flip angle varies across the profile of each slice, and we model one angle in a "
            "voxel. The values of FlipAngle and B1 are not to blame.",
            "Use R2* and MTR only, or scan in 3D. If the sidecars are wrong, run again with "
            f"--overwrite and this --metadata: {overriding(scans, {'MRAcquisitionType': '3D'})}.",
        )


def lossy_compression(scans: Sequence[Scan]) -> Iterator[Finding]:
    """Yield a warning if an archive has thrown away part of the images."""
    if lossy := [scan for scan in scans if as_flag(scan.lookup("LossyImageCompression")[0])]:
        yield Finding(
            "warn",
            "lossy_compression",
            f"LossyImageCompression is true in {lossy[0].path.name}.",
            "An image archive has compressed the scan, which changes its noise and its weak "
            "echoes, and so R2*.",
            "Export the scan from the scanner again, without lossy compression.",
        )
