"""Turn metrics into findings, each with its likely cause and what to do."""

from collections.abc import Iterator

import numpy as np

from ...analysis.checks import region_checks
from ...bids.json_files import JsonObject
from ...findings import Finding
from ...geometry.slicewise import slicewise_axis
from ...images.reading import Header
from ...optional_steps import Skipped, optional_step
from ...planning.plan import Acquisition
from ...quality import limits
from ...quality.skipped_steps import skipped_findings
from ..results import Results
from ..slab_profile import SlabEdges
from .fast_decay import fast_decay_findings
from .noise_checks import noise_checks
from .plausibility import plausibility_checks
from .prior_shift import prior_findings
from .series_checks import series_checks


def _motion(results: Results) -> Iterator[Finding]:
    calibration, plan = results.calibration, results.acquisition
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
        elif motion.status == "skipped" and results.settings.register and not aligned_by_warp:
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


def _neck(results: Results) -> Iterator[Finding]:
    calibration, plan = results.calibration, results.acquisition
    limit = max(limits.BENT_MM, limits.BENT_VOXELS * results.header.grid.spacing.min())
    part = "neck" if slicewise_axis(results.header.grid) is None else "middle of the slices"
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


def _calibration_motion(results: Results) -> Iterator[Finding]:
    calibration, plan = results.calibration, results.acquisition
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


def _calibration_position(results: Results) -> Iterator[Finding]:
    """Yield what is to say about scans that were not reoriented along with the series."""
    calibration = results.calibration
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


def _slab(edges: SlabEdges, header: Header) -> Finding:
    """Name the slices as a viewer counts them in the file."""
    letter = next(letter for letter in "ijk" if header.array_axis(letter)[0] == edges.axis)
    sign = header.array_axis(letter)[1]
    indices = np.array(edges.slices)
    indices = indices if sign > 0 else np.sort(header.grid.shape[edges.axis] - 1 - indices)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    names = " and ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return Finding(
        "warn",
        "slab_profile",
        f"R1 rises by up to {edges.factor:.1f} times in slices {names} along axis "
        f"{letter}, counted from 0.",
        "The excitation fades towards the edge of the slab, which no B1 map sees.",
        "Do not use R1, M0, PD or MTsat in these slices. The tables leave them out.",
    )


def _convergence(results: Results) -> Iterator[Finding]:
    if not results.estimates.converged:
        yield Finding(
            "warn",
            "not_converged",
            "The solver stopped before it met its tolerance.",
            "An extreme --lambda or --sigma, or data that do not follow the model.",
            "Run with the defaults, and compare.",
        )


def _inputs(plan: Acquisition) -> Iterator[Finding]:
    """Yield what planning found in the files and their metadata, and the maps they cannot give."""
    yield from plan.notes
    for name, reason in plan.missing_maps().items():
        yield Finding("note", "map_missing", f"No {name} map: it {reason}.")


def judge(results: Results, measured: JsonObject, skipped: Skipped) -> list[Finding]:
    """Return all findings about an acquisition. A check that fails is added to ``skipped``."""
    metrics = measured["Metrics"]
    # Each is a generator, which runs only in the loop below.
    checks = {
        "motion": _motion(results),
        "the neck": _neck(results),
        "the calibration scans' motion": _calibration_motion(results),
        "the calibration scans' position": _calibration_position(results),
        **series_checks(results, measured),
        **plausibility_checks(results, metrics),
        **noise_checks(results, metrics),
        **region_checks(results, metrics),
        "the prior's effect": prior_findings(results, metrics),
        "fast decays": fast_decay_findings(results),
        "the slab's edges": (_slab(edges, results.header) for edges in results.slab_edges),
        "convergence": _convergence(results),
        "the optional steps": skipped_findings(results.brain.skipped),
        "the inputs": _inputs(results.acquisition),
    }
    findings: list[Finding] = []
    for name, check in checks.items():
        with optional_step(skipped, f"Checking {name}"):
            findings.extend(check)
    return findings
