"""From the images of one acquisition to its plan."""

import contextlib

from ..errors import InputError, Problems
from ..physics.maps import supported_maps
from ..settings import Settings
from .comparing import compare_series
from .filters import TRANSMIT_SUFFIXES
from .grouping import Collection
from .jsonfiles import check_present
from .links import choose, measurements
from .names import for_participant
from .plan import Acquisition, EchoSeries, Remark
from .receive import read_receive
from .series import read_series, run_of
from .session import Session
from .sidecars import Scan, on_metadata
from .spoiling import read_spoiling
from .transmit import read_transmit
from .transmit_choice import choose_transmit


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


def _joined(own: list[Scan], settings: Settings) -> list[Remark]:
    runs = sorted(set(map(run_of, own)))
    if len(runs) == 1 or settings.combine_runs:
        return []
    names = ", ".join(f"run-{run}" if run >= 0 else "no run" for run in runs)
    return [
        Remark(
            "note",
            "runs_joined",
            f"The images with {names} are fitted together.",
            "They complete one another in only one way, so run does not count repeats here.",
        )
    ]


def plan_acquisition(collection: Collection, session: Session, settings: Settings) -> Acquisition:
    """Return the plan, or refuse with all the problems that names and sidecars show."""
    entities, own, problem = collection
    if problem:
        raise InputError(problem)
    problems, notes = Problems(), _joined(own, settings)
    series: tuple[EchoSeries, ...] = ()
    tesla = transmit = mt_transmit = spoiling = measurement = pulse = None
    _check_names(entities, own, problems)
    with problems.collect():
        series = read_series(own, settings.combine_runs)
        series = compare_series(series, session)
    with contextlib.suppress(InputError):  # used for plausibility checks only
        tesla = own[0].number("MagneticFieldStrength")
    plain = [
        (one.contrast, session.of(one)[0])
        for one in series
        if one.contrast and not one.contrast.mt and not one.repeats
    ]
    needs_b1 = len(plain) > 1 if series else own[0].name.suffix != "MEGRE"
    if needs_b1 and settings.b1 == "auto":
        with problems.collect():
            candidates = measurements(session.scans, TRANSMIT_SUFFIXES)
            if series:
                measurement, pulse = choose_transmit(series, session)
            else:  # only to list its problems too
                measurement = choose(candidates, own, session)
            if measurement:
                transmit = read_transmit(measurement, session, tesla, notes)
            elif candidates:
                name = candidates[0][0].path.name
                notes.append(on_metadata(f"{name} is unused: IntendedFor names other images."))
            if pulse and settings.mt_b1_model != "none":
                mt_transmit = read_transmit(pulse, session, tesla, notes)
    if not series:
        raise InputError(*problems.found)
    with problems.collect():
        receive = read_receive(series, session)
    _inapplicable(series, measurement is not None, settings, problems)
    if settings.spoiling and measurement:
        with problems.collect():
            spoiling = read_spoiling(settings.spoiling, plain, settings.small_angle)
    mask = for_participant(settings.mask, entities) if settings.mask else None
    if mask:
        with problems.collect():
            check_present(mask)
    problems.raise_any()
    if series[0].contrast and not all(scan.has("RepetitionTimeExcitation") for scan in own):
        notes.append(
            on_metadata("RepetitionTimeExcitation is missing, so RepetitionTime stands for it.")
        )
    return Acquisition(
        entities,
        series,
        transmit,
        receive,
        tesla,
        spoiling,
        mask,
        tuple(notes),
        mt_transmit,
        settings.b1 == "unicort",
    )
