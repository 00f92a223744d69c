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
    value = scan.comparable(key)
    return None if value in ("", "n/a", "unknown") else value


class _Rule(NamedTuple):
    """``read`` gives None where a sidecar does not tell. Numbers may differ by ``tolerance``."""

    key: str
    read: Callable[[Scan, str], Hashable]
    refuses: bool
    cause: str
    tolerance: float = 0.0


_RECONSTRUCTION = "The images were normalised, filtered or unwarped differently"
_COIL = "The images were received with different coils"
_GAIN = "The images have different receiver gains"
_SPOILING = "The series were spoiled differently"
_RULES = (
    _Rule("ImageType", _processing, True, _RECONSTRUCTION),
    _Rule("ImageTypeText", _processing, True, _RECONSTRUCTION),
    _Rule("NonlinearGradientCorrection", _switch, True, _RECONSTRUCTION),
    _Rule("DeepLearning", _switch, True, _RECONSTRUCTION),
    _Rule("CoilCombinationMethod", _setting, True, _RECONSTRUCTION),
    _Rule("ReceiverGain", _setting, True, _GAIN),
    _Rule("ReceiveGain", _setting, True, _GAIN),
    _Rule("MagneticFieldStrength", _setting, True, "The images are of two scanners", 0.1),
    _Rule("ReceiveCoilName", _setting, True, _COIL),
    _Rule("ReceiveCoilActiveElements", _setting, False, _COIL),
    _Rule("MatrixCoilMode", _setting, False, _COIL),
    _Rule("TxRefAmp", _setting, False, "The transmitter was adjusted between the series", 0.02),
    _Rule("SpoilingRFPhaseIncrement", _setting, False, _SPOILING),
    _Rule("SpoilingType", _setting, False, _SPOILING),
    _Rule("desc", lambda scan, key: scan.name.get(key) or "absent", False, _RECONSTRUCTION),
)


class _Difference(NamedTuple):
    rule: _Rule
    odd: list[Scan]
    usual: Scan

    def __str__(self) -> str:
        ours, theirs = (self.rule.read(scan, self.rule.key) for scan in (self.odd[0], self.usual))
        return (
            f"{self.rule.key} gives {ours!s:.60} in {self.odd[0].path.name} and {theirs!s:.60} in "
            f"{self.usual.path.name}"
        )


def _difference(rule: _Rule, scans: Sequence[Scan]) -> _Difference | None:
    values = {scan: value for scan in scans if (value := rule.read(scan, rule.key)) is not None}
    if not values:
        return None
    usual = statistics.mode(values.values())

    def equal(value: Hashable) -> bool:
        if isinstance(value, float) and isinstance(usual, float):
            return math.isclose(value, usual, rel_tol=rule.tolerance)
        return value == usual

    odd = [scan for scan, value in values.items() if not equal(value)]
    return _Difference(rule, odd, next(s for s in values if values[s] == usual)) if odd else None


def _refusal(differences: list[_Difference], scans: Sequence[Scan]) -> InputError:
    equal = {}
    for rule, _, usual in differences:
        value = usual.lookup(rule.key)[0]
        equal[rule.key] = value if value is not None else False if rule.read is _switch else []
    causes = ". ".join(dict.fromkeys(one.rule.cause for one in differences))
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
    differences = [found for rule in rules if (found := _difference(rule, scans))]
    if grave := [one for one in differences if one.rule.refuses]:
        raise _refusal(grave, scans)
    notes += [
        Finding(
            "warn",
            "series_differ",
            f"{one}.",
            f"{one.rule.cause}, which may bias R1 and MTsat.",
            "Compare the maps with those of other participants before you pool them.",
        )
        for one in differences
    ]


def compare_series(
    series: Sequence[EchoSeries], session: Session, coils_known: bool, notes: list[Finding]
) -> tuple[EchoSeries, ...]:
    """Return the series on one scale and with their expected noise, or refuse unlike ones."""
    check_alike(session.of(*series), notes, coils_known)
    scales, reference = common_scales(session.of(*series), notes), session.of(series[0])
    return tuple(
        dataclasses.replace(
            one,
            noise_factor=noise_factor(session.of(one), reference),
            sum_of_squares=any(map(is_sum_of_squares, session.of(one))),
            storage=tuple(
                dataclasses.replace(storage, scale=scales[path])
                for path, storage in zip(one.images, one.storage, strict=True)
            ),
        )
        for one in series
    )
