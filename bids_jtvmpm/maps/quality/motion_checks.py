"""Findings about how the series and the calibration scans were aligned."""

from collections.abc import Iterator

from ...findings import Checks, Finding
from ...geometry.slicewise import slicewise_axis
from ...planning.plan import Acquisition
from ...quality import limits
from ..calibrating import Calibration


def _motion(plan: Acquisition, calibration: Calibration, registered: bool) -> Iterator[Finding]:
    moved = list(zip(plan.series, calibration.motion, calibration.bends, strict=True))[1:]
    for one, motion, bend in moved:
        aligned_by_warp = bend is not None and bend.status in ("warped", "still")
        if motion.status == "failed":
            yield Finding(
                "fail",
                "registration_failed",
                f"Registration of {one.label} to {plan.series[0].label} failed, so only their "
                "headers align them.",
                "The series has a wrong header or gross artefacts, or shows another head.",
                "Do not use these maps. Compare the two series in a viewer.",
            )
        elif motion.status == "skipped" and registered and not aligned_by_warp:
            yield Finding(
                "note", "not_registered", f"{one.label} is too thin or featureless to register."
            )
        elif not calibration.receive and limits.MOTION.level(
            max(motion.shift_mm, motion.rotation_degrees)
        ):
            yield Finding(
                "warn",
                "motion",
                f"{one.label} moved by {motion.shift_mm:.1f} mm and "
                f"{motion.rotation_degrees:.1f}°.",
                "The head moved within the coil, which changes the receive field and biases R1.",
                "The position is corrected, but the field needs an RB1COR scan for each series.",
            )


def _neck(plan: Acquisition, calibration: Calibration) -> Iterator[Finding]:
    limit = max(limits.BENT_MM, limits.BENT_VOXELS * calibration.grids[0].spacing.min())
    part = "neck" if slicewise_axis(calibration.grids[0]) is None else "middle of the slices"
    for one, bend in zip(plan.series, calibration.bends, strict=True):
        if bend and bend.status == "failed":
            yield Finding(
                "warn",
                "neck_unaligned",
                f"No warp made the neck of {one.label} meet that of {plan.series[0].label}, so it "
                "is aligned only rigidly.",
                "The neck has moved very far, or has artefacts or too little detail.",
                "Do not use the maps of the spinal cord. Compare the two series in a viewer.",
            )
        elif bend and bend.warp and not bend.spares_brain and part == "neck":
            text = (
                f"No top of a head is in view, so the warp of {one.label} could move all of the "
                "image, and not only the neck."
            )
            yield Finding("note", "all_warped", text)
        elif bend and bend.status == "measured" and (bend.mean_mm or 0) > limit:
            text = (
                f"The {part} of {one.label} is out of line by {bend.mean_mm:.1f} mm. If you "
                "measure the spinal cord, run again with --nonrigid and --overwrite."
            )
            yield Finding("note", "neck_bent", text)


def _calibration_motion(plan: Acquisition, calibration: Calibration) -> Iterator[Finding]:
    scans = {"the B1 scan": calibration.transmit.alignment} if calibration.transmit else {}
    for one, field in zip(plan.series, calibration.receive, strict=False):
        scans |= {f"the {coil}-coil scan of {one.label}": a for coil, a in field.alignments.items()}
    for name in (name for name, alignment in scans.items() if alignment.status == "failed"):
        yield Finding(
            "warn",
            "calibration_unregistered",
            f"Registration of {name} failed; its header places it.",
            "The scan is too coarse or distorted to register, or its header is wrong.",
            "Check that the field lies on the head in the figure.",
        )


def _calibration_position(calibration: Calibration) -> Iterator[Finding]:
    """Yield what is to say about scans that were not reoriented along with the series."""
    transmit = [field for field in (calibration.transmit, calibration.mt_transmit) if field]
    in_doubt = {
        "B1 scan": any(field.position_in_doubt for field in transmit),
        "receive scan": any(field.position_in_doubt for field in calibration.receive),
    }
    for name in (name for name, doubtful in in_doubt.items() if doubtful):
        yield Finding(
            "warn",
            "calibration_position",
            f"The {name} may no longer be aligned with the series: their sforms and their qforms "
            "place it differently, and the images do not settle which is right.",
            "Only some of the images were reoriented.",
            "Check that the field lies on the head in the figure. Reorient all images alike, or "
            "none, and run again with --overwrite.",
        )
    if not in_doubt["B1 scan"] and any("PlacedByQforms" in field.details for field in transmit):
        text = "The B1 scan was not reoriented along with the series, so their qforms place it."
        yield Finding("note", "calibration_position", text)


def motion_checks(plan: Acquisition, calibration: Calibration, registered: bool) -> Checks:
    """Return the checks of all alignments; ``registered`` tells that any were to be sought."""
    return {
        "motion": _motion(plan, calibration, registered),
        "the neck": _neck(plan, calibration),
        "the calibration scans' motion": _calibration_motion(plan, calibration),
        "the calibration scans' position": _calibration_position(calibration),
    }
