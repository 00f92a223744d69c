"""Findings about what differs between a person's visits, and would pass for a change."""

import json
from collections.abc import Iterator, Mapping

from ...bids.json_files import JsonObject
from ...findings import Finding
from ...quality import limits
from ...report.traits import level_traits, scan_traits

_OF_MOTION = {"motion", "motion_within", "ghosting"}  # codes of findings


def _protocols(reports: Mapping[str, JsonObject]) -> Iterator[Finding]:
    traits = {name: scan_traits(report) for name, report in reports.items()}
    unlike, of_level = {}, {key for report in reports.values() for key in level_traits(report)}
    for key in dict.fromkeys(key for own in traits.values() for key in own):
        values = [json.dumps(own[key], ensure_ascii=False) for own in traits.values() if key in own]
        if len(distinct := dict.fromkeys(values)) > 1:
            unlike[key] = f"{key} ({' and '.join(distinct)})"
    if unlike:
        yield Finding(
            "fail" if unlike.keys() & of_level else "warn",  # as between people, who are not pooled
            "visits_differ",
            f"The visits differ in {'; '.join(unlike.values())}.",
            "The protocol, the scanner or the processing has changed. Finer voxels are blurred to "
            "the coarsest, but nothing else is corrected.",
            "Such a difference can pass for a change. Process all visits alike, and compare only "
            "with people whose visits differ in the same way.",
        )


def _motion_codes(report: JsonObject) -> set[str]:
    return {one["Code"] for one in report["Findings"] if one["Level"] != "note"} & _OF_MOTION


def _has_moved(own: JsonObject, other: JsonObject) -> bool:
    """Tell whether a visit shows more motion than another."""
    if _motion_codes(own) - _motion_codes(other):
        return True
    ours, theirs = own["Metrics"], other["Metrics"]
    noisier = max(theirs.get("snr", 1) / ours.get("snr", 1), 1)  # which raises the index too
    shared = [key for key in ours.keys() & theirs.keys() if key.startswith("mdi_") and theirs[key]]
    return any(limits.VISIT_MOTION.level(ours[key] / theirs[key] / noisier) for key in shared)


def _motion(reports: Mapping[str, JsonObject]) -> Iterator[Finding]:
    moved = [
        name for name, own in reports.items() if any(_has_moved(own, it) for it in reports.values())
    ]
    if moved:
        yield Finding(
            "warn",
            "visit_motion",
            f"The head moved more in {' and '.join(moved)} than at another visit.",
            "Motion biases the maps, and R2* most.",
            "Look at that visit's own report, and distrust changes of a few percent.",
        )


def differences(
    reports: Mapping[str, JsonObject], left_out: Mapping[str, str]
) -> Iterator[Finding]:
    """Yield the findings from each visit's report of its maps, and on those left out."""
    yield from _protocols(reports)
    yield from _motion(reports)
    for name, reason in left_out.items():
        yield Finding(
            "warn",
            "visit_left_out",
            f"{name} is left out, because {reason}.",
            "See that visit's own section of the report.",
            "Mend that visit, and run again with --longitudinal.",
        )
