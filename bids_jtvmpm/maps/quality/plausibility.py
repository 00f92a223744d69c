"""Findings about the values of the maps and fields."""

from collections.abc import Iterator

import numpy as np

from ...bids.json_files import JsonObject
from ...fields.transmit import TransmitField
from ...findings import Checks, Finding
from ...planning.plan import Acquisition
from ...quality import limits
from ...quality.typical import typical_values

_HIGH_FIELD_TESLA = 5
_OUT_OF_VIEW = 0.01  # the share of the tissue that is worth a note


def _factor_beyond(value: float, typical: tuple[float, float]) -> float:
    """Return by what factor a rate in 1/s lies outside a range; at most 1 within it."""
    return max(value / typical[1], typical[0] / max(value, 1e-3))


def _uncorrected(plan: Acquisition, transmit: TransmitField | None) -> Iterator[Finding]:
    """Say so if the transmit field was not measured."""
    if not transmit and "R1" in plan.maps():
        yield Finding(
            "warn",
            "no_b1",
            "R1, M0 and MTsat are not corrected for the transmit field.",
            "No B1 scan was used for this acquisition.",
            "Expect R1 to be off by 20 % or more in places, and do not pool with corrected maps. "
            "Add the session's B1 scan. Without one, try --b1 unicort for everyone in the study, "
            "since its maps cannot be pooled with those from a B1 scan either.",
        )
    if transmit and plan.unicort:
        yield Finding(
            "note",
            "b1_assumed",
            "The transmit field is inferred by UNICORT, and its overall level is assumed: an error "
            "of 5 % in the transmitter's adjustment stays in R1 as 10 %.",
        )


def _r1_and_b1(plan: Acquisition, metrics: JsonObject) -> Iterator[Finding]:
    """Judge both together, since a wrong B1 explains a wrong R1."""
    high_field = (plan.field_strength or 0) > _HIGH_FIELD_TESLA
    r1, b1 = metrics.get("R1_WM"), metrics.get("b1_median")
    r1_level, r1_text = None, ""
    explained = any(note.code == "slice_profile" for note in plan.notes)
    if r1 and not explained and (typical := typical_values(plan.field_strength).get("R1_WM")):
        certain = b1 and not plan.unicort and not high_field
        limit = limits.WM_R1 if certain else limits.UNCERTAIN_WM_R1
        if r1_level := limit.level(_factor_beyond(r1, typical)):
            r1_text = f"WM R1 is {r1:.2f} 1/s, against a typical {typical[0]} to {typical[1]}."
    low_b1 = limits.LOW_B1_HIGH_FIELD if high_field else limits.LOW_B1
    if b1 is not None and (low_b1.level(b1) or limits.HIGH_B1.level(b1)):
        yield Finding(
            "fail" if r1_level else "warn",
            "b1_off",
            f"Median B1 is {b1:.0f} % of nominal. {r1_text}".strip(),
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


def _coverage(transmit: TransmitField | None, metrics: JsonObject) -> Iterator[Finding]:
    if level := limits.B1_FILLED.level(100 * (1 - metrics.get("b1_coverage", 1))):
        cause = "The B1 scan has holes, or a smaller field of view."
        if transmit and "RimReplaced" in transmit.details:
            cause = "The B1 map was masked and then smoothed, so its rim sags and was replaced."
        yield Finding(
            level,
            "b1_coverage",
            f"B1 was measured in only {metrics['b1_coverage']:.0%} of the tissue.",
            cause,
            "Distrust R1 and MTsat where the field was filled in. If you have the B1 scan as the "
            "scanner gave it, use that, and run again with --overwrite.",
        )
    if (unseen := metrics.get("unseen_share", 0)) > _OUT_OF_VIEW:
        text = f"{unseen:.0%} of the tissue moved out of view between the series, and has no value."
        yield Finding("note", "moved_out_of_view", text)
    if level := limits.INVALID.level(100 * metrics.get("invalid_share", 0)):
        yield Finding(
            level,
            "invalid_voxels",
            f"{metrics['invalid_share']:.0%} of the tissue has no value in some map.",
            "A series does not cover it, or the signals there have no physical solution.",
            "These voxels are 0. Leave them out of statistics, and check the protocol.",
        )


def _decay(plan: Acquisition, metrics: JsonObject) -> Iterator[Finding]:
    typical = typical_values(plan.field_strength).get("R2star_WM")
    level, text = None, ""
    if (overall := metrics.get("overall_R2star", 1)) <= 0:
        level, text = "fail", f"The signal does not decay: the median R2* is {overall:.1f} 1/s."
    elif typical and (white := metrics.get("R2star_WM")):
        level = limits.WM_R2STAR.level(_factor_beyond(white, typical))
        text = f"WM R2* is {white:.1f} 1/s, where about {typical[1]} is typical."
    if level:
        yield Finding(
            level,
            "r2star_implausible",
            text,
            "The values of EchoTime are wrong or reversed, or each echo has its own scaling.",
            "Compare the decay curves and the protocol with the scanner's.",
        )


def _saturation(metrics: JsonObject) -> Iterator[Finding]:
    name, limit = (
        ("MTsat", limits.LOW_MTSAT) if "overall_MTsat" in metrics else ("MTR", limits.LOW_MTR)
    )
    if level := limit.level(value := metrics.get(f"overall_{name}", np.inf)):
        yield Finding(
            level,
            "mt_implausible",
            f"The median {name} is {value:.2f} %, so the MT pulse seems to take no signal.",
            "MTw is swapped with PDw, a copy of it or scaled differently, or this is only water.",
            "Check that MTw is the darker series, and its MTState and FlipAngle.",
        )


def plausibility_checks(
    plan: Acquisition, transmit: TransmitField | None, metrics: JsonObject
) -> Checks:
    """Return the checks of the maps' values."""
    return {
        "the source of B1": _uncorrected(plan, transmit),
        "R1 and B1": _r1_and_b1(plan, metrics),
        "R2*": _decay(plan, metrics),
        "the MT effect": _saturation(metrics),
        "the coverage": _coverage(transmit, metrics),
    }
