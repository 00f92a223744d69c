"""Turn figures into findings, each with its likely cause and what to do."""

from collections.abc import Iterator

import numpy as np

from ..pipeline.results import Record, Results
from .anatomy import anatomy_findings
from .grading import LEVELS, Finding, grade
from .inputs import input_findings
from .plausibility import implausible_values


def _series(results: Results, measured: Record) -> Iterator[Finding]:
    metrics, plan = measured["Metrics"], results.acquisition
    ghosts = [value for name, value in metrics.items() if name.startswith("ghost_")]
    bad_echo = False
    for one in plan.series:
        if level := grade(share := metrics.get(f"clipped_{one.label}", 0), 0.01, 0.05):
            bad_echo = True
            yield Finding(
                level,
                "clipped",
                f"{share:.0%} of the tissue in {one.images[0].name} is at its highest value.",
                "The signal exceeded the range of the scanner's or the converter's integers.",
                "The maps are wrong there. Reconstruct or convert with a lower scaling.",
            )
        elif level := grade(ratio := metrics.get(f"misfit_{one.label}", 0), 1.4, 2.0):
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
        if stands_out and (level := grade(ghost, 3, 10)):
            yield Finding(
                level,
                "ghosting",
                f"{one.label} has {ghost:.1f} % of the tissue's signal in the air.",
                "Ghosting, most often from motion during that series.",
                "Look at the series. If ghosts cross the brain, exclude the scan or repeat it.",
            )
    if not bad_echo and (level := grade(metrics.get("chi2", 0), 2, 6)):
        yield Finding(
            level,
            "poor_fit",
            f"The reduced χ² is {metrics['chi2']:.1f}, where noise alone gives 1.",
            "The series do not share one decay: motion, wrong echo times, or too low a --sigma.",
            "Check the residuals per echo, and EchoTime in each series.",
        )
    settings = results.settings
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
    calibration, plan = results.calibration, results.acquisition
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
        elif motion.status == "skipped" and results.settings.register:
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


def _steps(results: Results) -> Iterator[Finding]:
    if not results.estimates.converged:
        yield Finding(
            "warn",
            "not_converged",
            "The solver stopped before it met its tolerance.",
            "An extreme --lambda or --sigma, or data that do not follow the model.",
            "Run with the defaults, and compare.",
        )


def judge(results: Results, measured: Record) -> tuple[str, list[Finding]]:
    """Return ``pass``, ``warn`` or ``fail``, and the findings, the gravest first."""
    findings = [
        *_motion(results),
        *_series(results, measured),
        *implausible_values(results, measured["Metrics"]),
        *_steps(results),
        *anatomy_findings(results.regions, results.acquisition, measured["Metrics"]),
        *input_findings(results.acquisition, results.header),
    ]
    findings.sort(key=lambda finding: LEVELS.index(finding.level))
    return findings[0].level if findings and findings[0].level != "note" else "pass", findings
