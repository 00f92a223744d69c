"""From the images of one acquisition to its plan."""

import contextlib
import dataclasses

from ..bids.filters import TRANSMIT_SUFFIXES
from ..bids.json_files import check_present
from ..bids.names import for_participant
from ..bids.sidecars import Scan, on_metadata
from ..errors import InputError, Problems
from ..findings import Finding
from ..physics.maps import supported_maps
from ..physics.signal import Contrast
from ..settings import Settings
from .fieldmaps.b1_choice import choose_transmit
from .fieldmaps.b1_scans import read_transmit
from .fieldmaps.links import choose, measurements
from .fieldmaps.receive_scans import read_receive
from .plan import Acquisition, EchoSeries, ReceiveScan
from .series.collections import Collection
from .series.comparing import compare_series
from .series.echoes import run_of
from .series.protocol import read_series
from .series.sequence import check_spoiled
from .session import Session
from .spoiling_option import read_spoiling


def _check_names(session: dict[str, str], scans: list[Scan], problems: Problems) -> None:
    for scan in scans:
        if scan.name.stray:
            problems.add(f"{scan.path}: {scan.name.stray[0]!r} is no BIDS entity here. Rename it.")
        elif any(scan.name.get(key) != session.get(key) for key in ("sub", "ses")):
            problems.add(
                f"{scan.path}: sub or ses differ from those of its folder. Rename or move it."
            )


def _inapplicable(
    series: tuple[EchoSeries, ...], has_b1: bool, settings: Settings, problems: Problems
) -> None:
    first = series[0].images[0]
    maps = supported_maps([one.contrast for one in series if one.contrast])
    for flag in settings.b1_options():
        needed = "R1" if flag == "--spoiling" else "MTsat"
        if settings.b1 == "unicort":
            problems.add(
                f"{first}: {flag} needs a measured B1 map, not UNICORT's. Drop the option."
            )
        elif not has_b1 or needed not in maps:
            problems.add(f"{first}: {flag} needs B1 data and an {needed} map. Drop the option.")
    if settings.b1 == "unicort" and "R1" not in maps:
        problems.add(f"{first}: --b1 unicort needs an R1 map, so two flip angles. Drop the option.")
    if len(settings.sigma) not in (0, 1, len(series)):
        problems.add(f"{first}: --sigma needs one value, or {len(series)}: one for each series.")
    if settings.lambdas == "auto" and all(len(one.images) < 3 for one in series):
        problems.add(f"{first}: --lambda auto needs a series with three echoes. Drop the option.")


def _joined(own: list[Scan], settings: Settings) -> list[Finding]:
    runs = sorted(set(map(run_of, own)))
    if len(runs) == 1 or settings.combine_runs:
        return []
    names = ", ".join(f"run-{run}" if run >= 0 else "no run" for run in runs)
    return [
        Finding(
            "note",
            "runs_joined",
            f"The images with {names} are fitted together.",
            "They complete one another in only one way, so run does not count repeats here.",
        )
    ]


def _yield_of(plan: Acquisition) -> list[Finding]:
    """Fail a collection that misses its purpose, though its R2* may be right."""
    if not plan.contrasts or {"R1", "MTR"} & set(plan.maps()):
        return []
    labels = " and ".join(series.label for series in plan.distinct)
    return [
        Finding(
            "fail",
            "incomplete_protocol",
            f"There is no R1 and no MT map, from {labels} alone.",
            "The other series are missing, misnamed or filtered out, or differ in an entity such "
            "as rec, run or ses.",
            "Check with --dry-run which files are used. If R2* is all you want, name the images "
            "MEGRE.",
        )
    ]


def _plain(series: tuple[EchoSeries, ...], session: Session) -> list[tuple[Contrast, Scan]]:
    """Return the contrasts without MT pulse, each with its first image."""
    return [
        (one.contrast, session.of(one)[0])
        for one in series
        if one.contrast and not one.contrast.mt and not one.repeats
    ]


def _transmit_measurements(
    series: tuple[EchoSeries, ...], own: list[Scan], session: Session, settings: Settings
) -> list[list[Scan]]:
    """Return the measurement for the excitation and then that for the MT pulse, if any serve."""
    if settings.b1 != "auto" or own[0].name.suffix == "MEGRE":
        return []
    if not series:  # they are refused, and the scan's problems are listed with theirs
        return list(
            filter(None, [choose(measurements(session.scans, TRANSMIT_SUFFIXES), own, session)])
        )
    if len(_plain(series, session)) < 2:
        return []
    excitation, pulse = choose_transmit(series, session)
    return list(filter(None, [excitation, pulse if settings.mt_b1_model != "none" else None]))


def plan_acquisition(collection: Collection, session: Session, settings: Settings) -> Acquisition:
    """Return the plan, or refuse with all the problems that names and sidecars show."""
    entities, own, problem = collection
    if problem:
        raise InputError(problem)
    problems, notes = Problems(), _joined(own, settings)
    series: tuple[EchoSeries, ...] = ()
    receive: tuple[ReceiveScan, ...] = ()
    chosen, transmit, tesla, spoiling = [], [], None, None
    _check_names(entities, own, problems)
    with problems.collect():
        check_spoiled(own, notes)
    with problems.collect():
        series = read_series(own, settings.combine_runs)
    with contextlib.suppress(InputError):  # used for plausibility checks only
        tesla = own[0].number("MagneticFieldStrength")
    with problems.collect():
        chosen = _transmit_measurements(series, own, session, settings)
        transmit = [read_transmit(one, session, tesla, settings, notes) for one in chosen]
    if not series:
        raise InputError(*problems.found)
    with problems.collect():
        receive = read_receive(series, session, notes)
    with problems.collect():
        series = compare_series(series, session, len(set(receive)) > 1, notes)
    _inapplicable(series, bool(chosen), settings, problems)
    if settings.spoiling and chosen:
        with problems.collect():
            plain = _plain(series, session)
            spoiling = read_spoiling(settings.spoiling, plain, settings.small_angle, notes)
    mask = for_participant(settings.mask, entities) if settings.mask else None
    if mask:
        with problems.collect():
            check_present(mask)
    problems.raise_any()
    if series[0].contrast and not all(scan.has("RepetitionTimeExcitation") for scan in own):
        notes.append(
            on_metadata("RepetitionTimeExcitation is missing, so RepetitionTime stands for it.")
        )
    excitation, pulse = (*transmit, None, None)[:2]
    plan = Acquisition(
        entities, series, excitation, receive, tesla, spoiling, mask,
        mt_transmit=pulse, unicort=settings.b1 == "unicort",
    )  # fmt: skip
    return dataclasses.replace(plan, notes=(*_yield_of(plan), *notes))
