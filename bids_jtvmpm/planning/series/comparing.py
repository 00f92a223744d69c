"""Compare all that must be equal across the series of an acquisition, by their sidecars."""

import dataclasses
import math
import re
import statistics
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from ...bids.json_files import as_flag
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding
from ..plan import EchoSeries
from ..session import Session
from .expected_noise import is_sum_of_squares, noise_factor
from .scaling import common_scales

# Siemens' normalisation, distortion correction, filters and Deep Resolve; GE's and Philips'
# uniformity corrections; and a phase image under a magnitude's name.
_PROCESSING = re.compile(r"NORM|DIS[23]D|FIL|FILTERED|FM\d?|DR[BGS]|PURE|SCIC|CLEAR|P|PHASE")


def _processing(scan: Scan, key: str) -> Hashable:
    """Return the steps of the reconstruction that change intensities or positions."""
    words = {part for word in scan.words(key) for part in re.split(r"[\s,_]+", word.upper())}
    return " ".join(sorted(filter(_PROCESSING.fullmatch, words))) or "none of these"


def _switch(scan: Scan, key: str) -> Hashable:
    """Take an absent key for false, since converters leave out a step that did not run."""
    return "true" if as_flag(scan.lookup(key)[0]) else "false"


def _setting(scan: Scan, key: str) -> Hashable:
    """Return a number or a word, or None if the sidecars do not tell."""
    value = scan.comparable(key)
    return None if value in ("", "n/a", "unknown") else value


def _entity(scan: Scan, key: str) -> Hashable:
    return scan.name.get(key) or "absent"


class _Rule(NamedTuple):
    """A key that must be equal in all images. A difference ``refuses`` them, or else warns.

    ``read`` gives None where a sidecar does not tell. Numbers may differ by the relative
    ``tolerance``.
    """

    key: str
    read: Callable[[Scan, str], Hashable]
    refuses: bool
    cause: str
    tolerance: float = 0.0


_RECONSTRUCTION = "The images were normalised, filtered or unwarped differently"
_COIL = "The images were received with different coils"
_GAIN = "The images have different receiver gains"
_SCANNER = "The images are of two scanners"
_TRANSMITTER = "The transmitter was adjusted between the series"
_SPOILING = "The series were spoiled differently"
_RULES = (
    _Rule("ImageType", _processing, refuses=True, cause=_RECONSTRUCTION),
    _Rule("ImageTypeText", _processing, refuses=True, cause=_RECONSTRUCTION),
    _Rule("NonlinearGradientCorrection", _switch, refuses=True, cause=_RECONSTRUCTION),
    _Rule("DeepLearning", _switch, refuses=True, cause=_RECONSTRUCTION),
    _Rule("CoilCombinationMethod", _setting, refuses=True, cause=_RECONSTRUCTION),
    _Rule("ReceiverGain", _setting, refuses=True, cause=_GAIN),
    _Rule("ReceiveGain", _setting, refuses=True, cause=_GAIN),
    _Rule("MagneticFieldStrength", _setting, refuses=True, cause=_SCANNER, tolerance=0.1),
    _Rule("ReceiveCoilName", _setting, refuses=True, cause=_COIL),
    _Rule("ReceiveCoilActiveElements", _setting, refuses=False, cause=_COIL),
    _Rule("MatrixCoilMode", _setting, refuses=False, cause=_COIL),
    _Rule("TxRefAmp", _setting, refuses=False, cause=_TRANSMITTER, tolerance=0.02),
    _Rule("SpoilingRFPhaseIncrement", _setting, refuses=False, cause=_SPOILING),
    _Rule("SpoilingType", _setting, refuses=False, cause=_SPOILING),
    _Rule("desc", _entity, refuses=False, cause=_RECONSTRUCTION),
)


class _Difference(NamedTuple):
    """The ``odd`` images that break a rule, and one image with the ``usual`` value."""

    rule: _Rule
    odd: list[Scan]
    usual: Scan

    def __str__(self) -> str:
        odd = self.rule.read(self.odd[0], self.rule.key)
        usual = self.rule.read(self.usual, self.rule.key)
        return (
            f"{self.rule.key} gives {odd!s:.60} in {self.odd[0].path.name} and {usual!s:.60} in "
            f"{self.usual.path.name}"
        )


def _difference(rule: _Rule, scans: Sequence[Scan]) -> _Difference | None:
    """Return the images whose value differs from the most common one, if there are any."""
    stated = {scan: rule.read(scan, rule.key) for scan in scans}
    values = {scan: value for scan, value in stated.items() if value is not None}
    if not values:
        return None
    usual = statistics.mode(values.values())

    def equal(value: Hashable) -> bool:
        if isinstance(value, float) and isinstance(usual, float):
            return math.isclose(value, usual, rel_tol=rule.tolerance)
        return value == usual

    odd = [scan for scan, value in values.items() if not equal(value)]
    if not odd:
        return None
    example = next(scan for scan, value in values.items() if value == usual)
    return _Difference(rule, odd, example)


def _refusal(differences: list[_Difference], scans: Sequence[Scan]) -> InputError:
    """Return the refusal, with the ``--metadata`` that would make the sidecars agree."""
    equal = {}
    for rule, _, usual in differences:
        value = usual.lookup(rule.key)[0]
        if value is None:  # --metadata takes no null, so give what reads as absent
            value = False if rule.read is _switch else []
        equal[rule.key] = value
    causes = ". ".join(dict.fromkeys(difference.rule.cause for difference in differences))
    return InputError(
        f"{differences[0].odd[0].path}: {'; '.join(map(str, differences))}. {causes}, which would "
        "bias the maps. Export and convert them all alike. Only if the sidecars are wrong, "
        f"overrule them with this --metadata: {overriding(scans, equal)}."
    )


def check_alike(scans: Sequence[Scan], notes: list[Finding], coils_known: bool = False) -> None:
    """Refuse images that cannot be compared, and warn of those that may not be.

    With ``coils_known``, each series has a receive calibration, so the coil may change.
    """
    rules = [rule for rule in _RULES if not (coils_known and rule.cause == _COIL)]
    outcomes = [_difference(rule, scans) for rule in rules]
    differences = [difference for difference in outcomes if difference]
    if grave := [difference for difference in differences if difference.rule.refuses]:
        raise _refusal(grave, scans)
    notes += [
        Finding(
            "warn",
            "series_differ",
            f"{difference}.",
            f"{difference.rule.cause}, which may bias R1 and MTsat.",
            "Compare the maps with those of other participants before you pool them.",
        )
        for difference in differences
    ]


def compare_series(
    all_series: Sequence[EchoSeries], session: Session, coils_known: bool, notes: list[Finding]
) -> tuple[EchoSeries, ...]:
    """Return the series on one scale and with their expected noise, or refuse unlike ones."""
    all_scans = session.of(*all_series)
    check_alike(all_scans, notes, coils_known)
    scales = common_scales(all_scans, notes)
    reference = session.of(all_series[0])
    compared = []
    for series in all_series:
        scans = session.of(series)
        scaled = tuple(
            dataclasses.replace(storage, scale=scales[path])
            for path, storage in zip(series.images, series.storage, strict=True)
        )
        compared.append(
            dataclasses.replace(
                series,
                noise_factor=noise_factor(scans, reference),
                sum_of_squares=any(map(is_sum_of_squares, scans)),
                storage=scaled,
            )
        )
    return tuple(compared)
