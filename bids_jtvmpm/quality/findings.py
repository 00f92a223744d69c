"""Turn figures into findings, each with its likely cause and what to do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..anatomy.placement import Mismatch
from ..results import Record, Results
from .typical import typical_values

LEVELS = ("fail", "warn", "note")


class Finding(NamedTuple):
    """``level`` is one of LEVELS; ``code`` is stable, for scripts."""

    level: str
    code: str
    finding: str
    cause: str = ""
    action: str = ""


def _level(value: float, warn: float, fail: float) -> str | None:
    return "fail" if value > fail else "warn" if value > warn else None


def _series(results: Results, measured: Record) -> Iterator[Finding]:
    metrics, plan = measured["Metrics"], results.job.acquisition
    ghosts = [value for name, value in metrics.items() if name.startswith("ghost_")]
    bad_echo = False
    for one in plan.series:
        if level := _level(ratio := metrics.get(f"misfit_{one.label}", 0), 1.4, 2.0):
            worst, bad_echo = int(np.argmax(measured["EchoResiduals"][one.label]["RMS"])), True
            yield Finding(
                level,
                "corrupted_echo",
                f"{one.label} echo {worst + 1} ({one.images[worst].name}) misses the decay curve "
                f"{ratio:.1f} times as much as the other echoes.",
                "That image is corrupted or scaled differently, or its EchoTime is wrong.",
                "Look at it. Leave it out with --bids-filter-file, and run again with --overwrite.",
            )
        ghost = metrics.get(f"ghost_{one.label}", 0)
        stands_out = ghost > 1.5 * min(ghosts, default=0) or ghost > 8
        if stands_out and (level := _level(ghost, 3, 10)):
            yield Finding(
                level,
                "ghosting",
                f"{one.label} has {ghost:.1f} % of the tissue's signal in the air.",
                "Ghosting, most often from motion during that series.",
                "Look at the series. If ghosts cross the brain, exclude the scan or repeat it.",
            )
    if not bad_echo and (level := _level(metrics.get("chi2", 0), 2, 6)):
        yield Finding(
            level,
            "poor_fit",
            f"The reduced χ² is {metrics['chi2']:.1f}, where noise alone gives 1.",
            "The series do not share one decay: motion, wrong echo times, or too low a --sigma.",
            "Check the residuals per echo, and EchoTime in each series.",
        )
    settings = results.job.settings
    if metrics.get("snr", np.inf) < 6:
        yield Finding(
            "warn",
            "low_snr",
            f"The SNR is {metrics['snr']:.1f}.",
            "The voxels are small for this coil, or the coil was faulty.",
            "Expect bias from the noise floor and the prior."
            + " Try --refit." * (not settings.refit),
        )


def _motion(results: Results) -> Iterator[Finding]:
    calibration, plan = results.calibration, results.job.acquisition
    for one, motion in list(zip(plan.series, calibration.motion, strict=True))[1:]:
        if motion.status == "failed":
            yield Finding(
                "fail",
                "registration_failed",
                f"Registration of {one.label} to {plan.series[0].label} failed, so only their "
                "headers align them.",
                "The series has a wrong header or gross artefacts, or shows another head.",
                "Do not use these maps. Compare the two series in a viewer.",
            )
        elif motion.status == "skipped" and results.job.settings.register:
            yield Finding(
                "note", "not_registered", f"{one.label} is too thin or featureless to register."
            )
        elif not calibration.receive and max(motion.shift_mm, motion.rotation_degrees) > 3:
            yield Finding(
                "warn",
                "motion",
                f"{one.label} moved by {motion.shift_mm:.1f} mm and "
                f"{motion.rotation_degrees:.1f}°.",
                "The head moved within the coil, which changes the receive field and biases R1.",
                "The position is corrected, but the field needs an RB1COR scan for each series.",
            )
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


def _values(results: Results, metrics: Record) -> Iterator[Finding]:
    plan = results.job.acquisition
    typical = typical_values(plan.field_strength).get("R1_WM")
    r1, b1 = metrics.get("R1_WM"), metrics.get("b1_median")
    off = max(r1 / typical[1], typical[0] / r1) if r1 and typical else 1.0
    r1_level = _level(off, *((1.02, 1.3) if (plan.field_strength or 3) < 5 and b1 else (1.35, 1.8)))
    r1_text = (
        f"WM R1 is {r1:.2f} 1/s, against a typical {typical[0]} to {typical[1]}."
        if r1 and typical
        else ""
    )
    if b1 is None and "R1" in results.maps:
        yield Finding(
            "warn",
            "no_b1",
            "R1, M0 and MTsat are not corrected for the transmit field.",
            "There is no B1 scan for this acquisition, or --b1 none was given.",
            "Expect R1 to be off by 20 % or more in places. Do not pool with corrected maps.",
        )
    if b1 is not None and not (70 if (plan.field_strength or 3) > 5 else 83) <= b1 <= 117:
        yield Finding(
            "fail" if r1_level else "warn",
            "b1_off",
            f"Median B1 is {b1:.0f} % of nominal. {r1_text * bool(r1_level)}".strip(),
            "The B1 map is scaled wrongly, or the transmitter was badly adjusted.",
            "Check the B1 scan's FlipAngle and units. An error of 10 % there is 20 % in R1.",
        )
    elif r1_level:
        yield Finding(
            r1_level,
            "r1_implausible",
            r1_text,
            "A wrong FlipAngle or repetition time in a sidecar, or series that are scaled "
            "differently. Infants and diseased white matter differ too.",
            "Compare the protocol below with the scanner's, and correct it with --metadata.",
        )
    if not plan.mask and not 700 < (volume := metrics.get("brain_ml", 1400)) < 2100:
        yield Finding(
            "warn",
            "mask_implausible",
            f"The brain mask holds {volume:.0f} ml, where an adult brain has about 1400.",
            "The mask took in the scalp, or lost part of the brain.",
            "Check its outline. If it is wrong, so are PD and the tables: give one with --mask.",
        )
    if level := _level(1 - metrics.get("b1_coverage", 1), 0.2, 0.5):
        yield Finding(
            level,
            "b1_coverage",
            f"B1 was measured in only {metrics['b1_coverage']:.0%} of the tissue.",
            "The B1 scan has holes, or a smaller field of view.",
            "Distrust R1 and MTsat where the field was filled in.",
        )
    if level := _level(metrics["invalid_share"], 0.05, 0.3):
        yield Finding(
            level,
            "invalid_voxels",
            f"{metrics['invalid_share']:.0%} of the tissue has no value in some map.",
            "A series does not cover it, or the signals there have no physical solution.",
            "These voxels are 0. Leave them out of statistics, and check the protocol.",
        )


def _steps(results: Results) -> Iterator[Finding]:
    plan, skipped = results.job.acquisition, results.regions.skipped
    if not results.estimates.converged:
        yield Finding(
            "warn",
            "not_converged",
            "The solver stopped before it met its tolerance.",
            "An extreme --lambda or --sigma, or data that do not follow the model.",
            "Run with the defaults, and compare.",
        )
    for reason in dict.fromkeys(skipped.values()):
        steps = ", ".join(step for step, why in skipped.items() if why is reason)
        text = f"{steps} stood aside, because {reason}."
        if isinstance(reason, Mismatch):
            yield Finding(
                "warn",
                "anatomy_mismatch",
                text,
                "This is no living adult head, or the orientation or the protocol is wrong.",
                "Ignore this for specimens and animals. Otherwise check headers and sidecars.",
            )
        else:
            yield Finding("note", "stood_aside", text)
    for note in plan.notes:
        yield Finding(
            "warn", "metadata", note, "The dataset's sidecars or field maps.", "See docs/inputs.md."
        )
    for name, reason_text in plan.missing_maps().items():
        yield Finding("note", "map_missing", f"No {name} map: it {reason_text}.")


def judge(results: Results, measured: Record) -> tuple[str, list[Finding]]:
    """Return ``pass``, ``warn`` or ``fail``, and the findings, the gravest first."""
    findings = [
        *_motion(results),
        *_series(results, measured),
        *_values(results, measured["Metrics"]),
        *_steps(results),
    ]
    findings.sort(key=lambda finding: LEVELS.index(finding.level))
    return findings[0].level if findings and findings[0].level != "note" else "pass", findings
