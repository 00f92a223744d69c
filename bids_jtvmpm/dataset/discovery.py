"""From a dataset and settings to a plan, or a refusal, for each acquisition."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path

from ..errors import Exit, InputError, Problems
from ..physics.maps import supported_maps
from ..settings import Settings
from .filters import SERIES_SUFFIXES, TRANSMIT_SUFFIXES
from .grouping import acquisitions_in
from .index import Index
from .jsonfiles import check_present
from .links import choose, measurements
from .plan import Acquisition, EchoSeries, Refusal
from .receive import read_receive
from .series import read_series
from .sidecars import Scan
from .spoiling import read_spoiling
from .transmit import read_transmit

log = logging.getLogger(__name__)


def for_participant(pattern: str, entities: Mapping[str, str]) -> Path:
    """Fill ``{subject}``, ``{session}`` and ``{run}`` into a path that the user gave."""
    for word, key in (("subject", "sub"), ("session", "ses"), ("run", "run")):
        pattern = pattern.replace(f"{{{word}}}", entities.get(key, ""))
    return Path(pattern).absolute()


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
        if not has_b1 or needed not in maps:
            problems.add(f"{first}: {flag} needs B1 data and an {needed} map. Drop the option.")
    if len(settings.sigma) not in (0, 1, len(series)):
        problems.add(f"{first}: --sigma needs one value, or {len(series)}: one for each series.")
    if settings.lambdas == "auto" and all(len(one.images) < 3 for one in series):
        problems.add(f"{first}: --lambda auto needs a series with three echoes. Drop the option.")


def _plan(
    entities: dict[str, str], own: list[Scan], session: list[Scan], root: Path, settings: Settings
) -> Acquisition:
    problems = Problems()
    notes: list[str] = []
    series: tuple[EchoSeries, ...] = ()
    tesla = transmit = spoiling = measurement = None
    _check_names(entities, own, problems)
    with problems.collect():
        series = read_series(own)
    with contextlib.suppress(InputError):  # used for plausibility checks only
        tesla = own[0].number("MagneticFieldStrength")
    plain = [
        (one.contrast, one.images[0]) for one in series if one.contrast and not one.contrast.mt
    ]
    needs_b1 = len(plain) > 1 if series else own[0].name.suffix != "MEGRE"
    if needs_b1 and settings.b1 == "auto":
        with problems.collect():
            candidates = measurements(session, TRANSMIT_SUFFIXES)
            if measurement := choose(candidates, [scan.path for scan in own], root):
                transmit = read_transmit(measurement, session, root, tesla, notes)
            elif candidates:
                notes.append(
                    f"{candidates[0][0].path.name} is unused: IntendedFor names other images."
                )
    if not series:
        raise InputError(*problems.found)
    with problems.collect():
        receive = read_receive(series, session, root)
    _inapplicable(series, measurement is not None, settings, problems)
    if settings.spoiling and measurement:
        with problems.collect():
            by_path = {scan.path: scan for scan in own}
            pairs = [(contrast, by_path[path]) for contrast, path in plain]
            spoiling = read_spoiling(settings.spoiling, pairs, settings.small_angle)
    mask = for_participant(settings.mask, entities) if settings.mask else None
    if mask:
        with problems.collect():
            check_present(mask)
    problems.raise_any()
    if series[0].contrast and not all(scan.has("RepetitionTimeExcitation") for scan in own):
        notes.append("RepetitionTimeExcitation is missing, so RepetitionTime stands for it.")
    return Acquisition(entities, series, transmit, receive, tesla, spoiling, mask, tuple(notes))


def discover(root: Path, settings: Settings) -> list[Acquisition | Refusal]:
    """Plan the selected acquisitions from names and sidecars, without opening an image."""
    index = Index(root, settings)
    plans: list[Acquisition | Refusal] = []
    nothing = f"no {', '.join(SERIES_SUFFIXES)} images in anat/ match the selection"
    participants = index.participants()
    for participant in participants:
        before = len(plans)
        try:
            for session, scans in index.sessions(participant):
                for entities, own in acquisitions_in(session, scans):
                    try:
                        plans.append(_plan(entities, own, scans, root, settings))
                    except InputError as error:
                        plans.append(Refusal(entities, error.problems))
        except InputError as error:
            plans.append(Refusal({"sub": participant}, error.problems))
        if len(plans) == before:
            log.warning("sub-%s: %s.", participant, nothing)
    if not plans and not settings.shard:
        raise InputError(
            f"{root}: {nothing}. Check the file names, the labels and --bids-filter-file.",
            code=Exit.NOTHING_SELECTED,
        )
    _report_unused_overrides(index, settings)
    return plans


def _report_unused_overrides(index: Index, settings: Settings) -> None:
    """Name entries that match nothing, since a misspelt one leaves a wrong value in force."""
    unused = [
        f"{layer.source}: the entry for {dict(layer.name.entities)} {layer.name.suffix} matches no "
        "image. Check its spelling."
        for layer in index.unused_overrides()
        if "sub" not in layer.name.entities or not (settings.participant_label or settings.shard)
    ]
    if unused and not (settings.participant_label or settings.session_label or settings.shard):
        raise InputError(*unused)
    for message in unused:
        log.warning(message)
