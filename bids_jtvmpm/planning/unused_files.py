"""Name each file of ours that no acquisition of its session uses, with the reason."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..bids.filters import (
    B0_SUFFIXES,
    RECEIVE_SUFFIXES,
    SERIES_SUFFIXES,
    TRANSMIT_SUFFIXES,
    Filters,
)
from ..bids.names import listed
from ..bids.sidecars import Scan
from ..errors import InputError
from ..findings import Finding
from ..grouping import grouped
from ..settings import Settings
from .fieldmaps.links import targets
from .plan import Acquisition
from .series.magnitudes import without_part
from .session import Session


def _paths(scans: Sequence[Scan]) -> list[Path]:
    return list(dict.fromkeys(scan.path for scan in scans))


def passed_over(session: Session, filters: Filters) -> Iterator[Finding]:
    """Yield remarks on the files that no plan could use, whatever its options."""
    yield from session.misnamed
    taken = {path for scan in session.scans for path in (scan.path, scan.imaginary)}
    left = [scan for scan in session.present if scan.path not in taken]
    if dropped := [scan for scan in left if not filters.accept(scan.name)]:
        yield Finding(
            "note", "filtered_out", f"--bids-filter-file leaves out {listed(_paths(dropped))}."
        )
    parts = [scan for scan in left if filters.accept(scan.name)]
    whole = {without_part(s) for s in session.present if s not in parts}
    if spare := [scan for scan in parts if without_part(scan) in whole]:
        yield Finding(
            "note", "part_unused", f"Only magnitudes are fitted, not {listed(_paths(spare))}."
        )
    if lone := [scan for scan in parts if without_part(scan) not in whole]:
        yield Finding(
            "warn",
            "missing_image",
            f"No magnitude image belongs to {listed(_paths(lone))}.",
            "Only the phase, the real or the imaginary part is there.",
            "Add part-mag, or for a series both part-real and part-imag.",
        )


def echo_gaps(plan: Acquisition, session: Session) -> Iterator[Finding]:
    """Yield a remark for each series whose echo numbers skip one that no file has."""

    def train(scan: Scan) -> tuple[str | None, ...]:
        return scan.name.suffix, *map(scan.name.get, ("acq", "rec", "run", "flip", "mt"))

    for series in plan.series:
        scans = session.of(series)
        own, trains = {int(s.name.get("echo") or 1) for s in scans}, set(map(train, scans))
        seen = {int(s.name.get("echo") or 1) for s in session.present if train(s) in trains}
        first = 1 if min(own) == 2 and len(own) > 1 else min(own)
        missing = [n for n in range(first, min(max(own), first + 99)) if n not in seen]
        if missing:
            # The numbers are only names. Evenly spaced times show that no echo was lost between.
            steps = np.diff(series.times)
            even = missing[0] > min(own) and len(steps) > 1 and steps.max() < 1.5 * steps.min()
            yield Finding(
                "note" if even else "warn",
                "echo_gap",
                f"{series.label} ({series.images[0].name}) has no "
                f"{', '.join(f'echo-{n}' for n in missing)}. The other echoes are fitted.",
                "An image was lost in conversion, or was removed.",
                "Restore it, or number the echoes in a row.",
            )


def _lacks(plan: Acquisition, scan: Scan, settings: Settings) -> bool:
    """Tell whether the plan goes without a correction that a scan of this kind could give."""
    if scan.name.suffix in TRANSMIT_SUFFIXES:
        return settings.b1 == "auto" and "R1" in plan.maps() and not plan.transmit
    if scan.name.suffix in RECEIVE_SUFFIXES:
        return len(plan.series) > 1 and not plan.receive
    return any(one.kind == "TB1EPI" and not one.field_map for one in plan.transmit_scans)


def _concerns(plan: Acquisition, scan: Scan) -> bool:
    """B0 maps are mostly there for other images."""
    unwarped = any(one.kind == "TB1EPI" for one in plan.transmit_scans)
    return scan.name.suffix not in SERIES_SUFFIXES + (() if unwarped else B0_SUFFIXES)


def _linked(scan: Scan, session: Session) -> set[Path]:
    with contextlib.suppress(InputError):  # the sidecar of an unused scan may be broken
        return targets([scan], session)
    return set()


def _reason(plan: Acquisition, scan: Scan, session: Session, settings: Settings) -> tuple[str, str]:
    """Return the level and the reason for a calibration scan that is not used."""
    if scan.name.suffix in TRANSMIT_SUFFIXES and settings.b1 != "auto":
        return "note", f"--b1 {settings.b1} was given"
    if scan.name.suffix in TRANSMIT_SUFFIXES and "R1" not in plan.maps():
        return "note", "no map needs the transmit field"
    lacking, links = _lacks(plan, scan, settings), _linked(scan, session)
    if links and not links & set(plan.files()):
        return "warn" if lacking else "note", "IntendedFor names other images"
    if not lacking:
        return "note", "another scan serves, or no map needs this one"
    if scan.name.suffix in RECEIVE_SUFFIXES:
        return "note", "it is named after another series, or has no other scan to be compared with"
    return "note", "it does not serve this acquisition"


def unused_calibration(
    plan: Acquisition, session: Session, used: set[Path], settings: Settings
) -> Iterator[Finding]:
    """Yield remarks on calibration scans that no plan has ``used``, or that this one lacks."""
    own = set(plan.files())
    left = [
        scan
        for scan in session.scans
        if _concerns(plan, scan)
        and scan.path not in (own if _lacks(plan, scan, settings) else used)
    ]
    for group in grouped(left, lambda scan: _reason(plan, scan, session, settings)):
        level, reason = _reason(plan, group[0], session, settings)
        yield Finding(
            level,
            "calibration_unused",
            f"Not used, since {reason}: {listed(_paths(group))}.",
            action="If it should serve, set IntendedFor with --metadata." * (level == "warn"),
        )


def calibration_elsewhere(
    plan: Acquisition, session: Session, settings: Settings
) -> Iterator[Finding]:
    """Yield remarks on calibration scans in other datasets, and in other sessions if missed."""
    seen = [scan for scan in session.elsewhere if _concerns(plan, scan)]
    for group in grouped(seen, lambda scan: (scan.path.parent, _lacks(plan, scan, settings))):
        folder, root = group[0].path.parent, session.elsewhere[group[0]]
        lacking, action = _lacks(plan, group[0], settings), f"give --derivatives {root}"
        cause, level = "They are in another dataset.", "warn" if lacking else "note"
        if folder.parent.name != session.folder.name:
            if any(_linked(scan, session) & set(plan.files()) for scan in group):
                cause = "IntendedFor names these images, but from another session."
            elif lacking:
                cause, level = "They belong to another session.", "note"
                action = f"name these images in IntendedFor with --metadata, and {action}"
            else:
                continue
        yield Finding(
            level,
            "calibration_elsewhere",
            f"Seen in {folder} and not used: {listed(_paths(group))}.",
            cause,
            f"If they were acquired with these series, {action}",
        )
