"""The one comparison of series: which may be fitted together, and which repeat each other."""

import dataclasses
import math
import statistics
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding
from ..plan import EchoSeries
from ..session import Session
from .expected_noise import is_denoised, is_sum_of_squares, noise_factor
from .scaling import common_scales
from .signal_keys import COIL, RULES, USED_KEYS, Rule
from .voltages import series_factor, voltage_base


class Difference(NamedTuple):
    """The ``odd`` images that break a rule, and one image with the ``usual`` value."""

    rule: Rule
    odd: list[Scan]
    usual: Scan

    def __str__(self) -> str:
        odd = self.rule.read(self.odd[0], self.rule.key)
        usual = self.rule.read(self.usual, self.rule.key)
        return (
            f"{self.rule.key} gives {odd!s:.60} in {self.odd[0].path.name} and {usual!s:.60} in "
            f"{self.usual.path.name}"
        )


def _difference(rule: Rule, scans: Sequence[Scan]) -> Difference | None:
    """Return the images whose value differs from the most common one, if there are any."""
    stated = {scan: rule.read(scan, rule.key) for scan in scans}
    values = {scan: value for scan, value in stated.items() if value is not None}
    if not values:
        return None
    usual = statistics.mode(values.values())

    def equal(value: Hashable) -> bool:
        if isinstance(value, float) and isinstance(usual, float):
            return math.isclose(value, usual, rel_tol=rule.relative, abs_tol=rule.absolute)
        return value == usual

    odd = [scan for scan, value in values.items() if not equal(value)]
    if not odd:
        return None
    example = next(scan for scan, value in values.items() if value == usual)
    return Difference(rule, odd, example)


def differences(scans: Sequence[Scan], rules: Iterable[Rule] = RULES) -> list[Difference]:
    """Return each rule that these images break."""
    return list(filter(None, (_difference(rule, scans) for rule in rules)))


def _in_words(found: Sequence[Difference]) -> str:
    causes = dict.fromkeys(difference.rule.cause.meaning for difference in found)
    return f"{'; '.join(map(str, found))}. {'. '.join(causes)}"


def _overruling(found: Sequence[Difference], scans: Sequence[Scan]) -> str:
    """Return the ``--metadata`` that would make the sidecars agree."""
    equal = {}
    for rule, _, usual in found:
        value = usual.lookup(rule.key)[0]
        equal[rule.key] = rule.like_absent() if value is None else value
    return overriding(scans, equal)


def _remedy_of_warning(difference: Difference, scans: Sequence[Scan]) -> str:
    remedy = "Compare the maps with those of other participants before you pool them."
    if difference.rule.key not in USED_KEYS:  # it is an entity of the name
        return f"{remedy} Or select images that are named alike with --bids-filter-file."
    overruling = _overruling([difference], scans)
    return f"{remedy} If the sidecars are wrong, give this --metadata: {overruling}."


def why_no_repeat(earlier: Scan, later: Scan) -> str:
    """Say why two images of one contrast do not measure the same signal, or return "".

    Another coil is left to ``check_alike``, since receive calibrations may make up for it.
    """
    rules = [rule for rule in RULES if rule.refuses and rule.cause != COIL]
    found = differences([earlier, later], rules)
    return f"{_in_words(found)}, so neither repeats the other." if found else ""


def check_alike(scans: Sequence[Scan], notes: list[Finding], rules: Iterable[Rule] = RULES) -> None:
    """Refuse images that cannot be compared, and warn of those that may not be."""
    found = differences(scans, rules)
    if grave := [difference for difference in found if difference.rule.refuses]:
        raise InputError(
            f"{grave[0].odd[0].path}: {_in_words(grave)}, which would bias the maps. "
            f"{grave[0].rule.cause.remedy}. Only if the sidecars are wrong, overrule them with "
            f"this --metadata: {_overruling(grave, scans)}."
        )
    notes += [
        Finding(
            "warn",
            "series_differ",
            f"{difference}.",
            f"{difference.rule.cause.meaning}, which may bias R1 and MTsat.",
            _remedy_of_warning(difference, scans),
        )
        for difference in found
    ]


def compare_series(
    all_series: Sequence[EchoSeries], session: Session, coils_known: bool, notes: list[Finding]
) -> tuple[EchoSeries, ...]:
    """Return the series with their scale, voltage and expected noise, or refuse unlike ones.

    With ``coils_known``, each series has a receive calibration, so the coil may change.
    """
    all_scans = session.of(*all_series)
    between_contrasts = [
        rule for rule in RULES if not (rule.repeats_only or (coils_known and rule.cause == COIL))
    ]
    check_alike(all_scans, notes, between_contrasts)
    for series in all_series:
        check_alike(session.of(series), notes, [rule for rule in RULES if rule.repeats_only])
    scales = common_scales(all_scans, notes)
    reference, base = session.of(all_series[0]), voltage_base(all_scans)
    compared = []
    for series in all_series:
        scans = session.of(series)
        scaled = tuple(
            dataclasses.replace(storage, scale=scales[path])
            for path, storage in zip(series.images, series.storage, strict=True)
        )
        has_own_angle = series.contrast and not series.repeats
        compared.append(
            dataclasses.replace(
                series,
                noise_factor=noise_factor(scans, reference),
                sum_of_squares=any(map(is_sum_of_squares, scans)),
                denoised=any(map(is_denoised, scans)),
                storage=scaled,
                voltage_factor=series_factor(scans, base, notes) if has_own_angle else 1.0,
            )
        )
    return tuple(compared)
