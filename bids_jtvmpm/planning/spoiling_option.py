"""Turn the ``--spoiling`` option into coefficients for one protocol."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..bids.json_files import as_number, read_object
from ..bids.sidecars import Scan
from ..errors import InputError, Problems, unknown_key
from ..findings import Finding
from ..physics import spoiling
from ..physics.maps import Spoiling
from ..physics.signal import Contrast

_FIELD = "MagneticFieldStrength"
_INCREMENT = "SpoilingRFPhaseIncrement"
_LOBES = "GradientLobes"
_FILE_KEYS = ("a", "b", _INCREMENT, _LOBES)
_SPOILER_KEYS = (_INCREMENT, "SpoilingGradientMoment", "SpoilingGradientDuration")

# What a user's coefficients may give at nominal B1. Beyond, a and b are probably swapped.
_B_RANGE = (0.7, 1.3)
_MAX_A_MS = 300
# How far a sidecar may lie from what a listed set was derived for.
_FIELD_TOLERANCE = 0.1  # relative
_INCREMENT_TOLERANCE = 0.05  # degrees
_HIGH_FIELD_TESLA = 5  # above it, the tissue of 7 T is simulated, and else that of 3 T

_RETIRED = Finding(
    "note",
    "spoiling_retired",
    "The small-angle spoiling coefficients are those of hMRI v0.6.1, and no longer in hMRI v1.0.",
    action="Unless you compare with older results, drop --small-angle or use --spoiling simulate.",
)
_simulated = functools.cache(spoiling.simulated)  # participants share their protocol


def _numbers(path: Path, key: str, values: Any, count: int) -> tuple[float, ...]:
    """Return the ``count`` numbers of a JSON value, or refuse it."""
    entries = values if isinstance(values, list) else [values]
    numbers = [as_number(entry) for entry in entries]
    if len(numbers) != count or None in numbers:
        raise InputError(f"{path}: {key} needs {count} number(s), not {values!r:.60}. Correct it.")
    return tuple(number or 0.0 for number in numbers)


def _from_file(path: Path) -> Spoiling | spoiling.Spoiler:
    """Read the user's file, which holds either the coefficients or a spoiler to simulate."""
    if not os.path.lexists(path):  # perhaps a misspelt word; read_object explains a dangling link
        raise InputError(f"{path}: no such file. --spoiling takes listed, simulate or a JSON file.")
    content = read_object(path)
    for key in content.keys() - set(_FILE_KEYS):
        raise unknown_key(path, key, _FILE_KEYS)
    if content.keys() == {"a", "b"}:
        a = _numbers(path, "a", content["a"], count=3)
        b = _numbers(path, "b", content["b"], count=3)
        # At nominal B1, each polynomial is the sum of its coefficients.
        if not (_B_RANGE[0] < sum(b) < _B_RANGE[1] and abs(sum(a)) < _MAX_A_MS):
            raise InputError(
                f"{path}: at nominal B1, b must be near 1 and a in ms. Are they swapped?"
            )
        return Spoiling(a, b)
    if content.keys() != {_INCREMENT, _LOBES} or not isinstance(content[_LOBES], list):
        raise InputError(f"{path}: give a and b, or {_INCREMENT} and a list of {_LOBES}.")
    lobes = [_numbers(path, f"each of {_LOBES}", lobe, count=2) for lobe in content[_LOBES]]
    increment = _numbers(path, _INCREMENT, content[_INCREMENT], count=1)[0]
    return spoiling.Spoiler(increment, tuple((amplitude, ms) for amplitude, ms in lobes))


def _from_sidecar(scan: Scan) -> spoiling.Spoiler:
    """Return the spoiler that the sidecars describe, as one rectangular gradient lobe."""
    problems = Problems()
    values = []
    for key in _SPOILER_KEYS:
        with problems.collect():
            values.append(scan.number(key))
    problems.raise_any()
    increment, moment, duration = values
    lobe = (moment / duration, 1000 * duration)  # mT/m and ms
    return spoiling.Spoiler(increment, (lobe,))


def _check_listed(
    contrasts: Sequence[Contrast], scans: Sequence[Scan], notes: list[Finding]
) -> None:
    """Refuse a listed set derived for another spoiler or field, which may err in sign."""
    tesla, increment = spoiling.listed_for(contrasts)
    expected = (
        (_FIELD, tesla, _FIELD_TOLERANCE * tesla),
        (_INCREMENT, increment, _INCREMENT_TOLERANCE),
    )
    unchecked = set()
    for scan in scans:
        for key, value, tolerance in expected:
            if value is None or not scan.has(key):
                unchecked.add(key)
                continue
            stated = scan.number(key)
            if abs(min(stated, 360 - stated) - value) > tolerance:  # ±Φ spoil alike
                remedy = "Use --spoiling simulate"
                if missing := [name for name in (*_SPOILER_KEYS, _FIELD) if not scan.has(name)]:
                    remedy += f", and give {' and '.join(missing)} with --metadata"
                raise InputError(
                    f"{scan.path}: {key} is {stated:g}, and the listed spoiling coefficients are "
                    f"for {value:g}. {remedy}. Or drop the option."
                )
    if unchecked:
        only_in_sidecars = increment is None and any(scan.has(_INCREMENT) for scan in scans)
        notes.append(
            Finding(
                "warn" if only_in_sidecars else "note",
                "spoiling_unchecked",
                "The listed spoiling coefficients could not be checked against "
                f"{' and '.join(sorted(unchecked))}.",
                "The sidecars or the set do not state it.",
                "Use --spoiling simulate unless the sequence is the one that the set was made for.",
            )
        )


def _from_list(
    contrasts: Sequence[Contrast], scans: Sequence[Scan], small_angle: bool, notes: list[Finding]
) -> Spoiling:
    """Return the published coefficients for this protocol, or refuse if there are none."""
    if coefficients := spoiling.listed(contrasts, small_angle):
        _check_listed(contrasts, scans, notes)
        if small_angle:
            notes.append(_RETIRED)
        return coefficients
    hint = ""
    if spoiling.listed(contrasts, not small_angle):
        hint = f"They exist {'without' if small_angle else 'with'} --small-angle. "
    raise InputError(
        f"{scans[0].path}: no spoiling coefficients are listed for these flip angles and "
        f"repetition times. {hint}Use --spoiling simulate, or give a file."
    )


def _check_spoiler(spoiler: spoiling.Spoiler, contrast: Contrast, scan: Scan) -> None:
    """Refuse a gradient that cannot be simulated."""
    seconds = [ms / 1000 for _, ms in spoiler.lobes]
    moment = sum(amplitude * ms for amplitude, ms in spoiler.lobes)
    if not moment or min(seconds) <= 0 or sum(seconds) > contrast.repetition_time:
        raise InputError(
            f"{scan.path}: the spoiler gradient needs a net moment, and must fit in the TR. "
            "Check its units: seconds in sidecars, mT/m and ms in GradientLobes."
        )


def read_spoiling(
    option: str, series: Sequence[tuple[Contrast, Scan]], small_angle: bool, notes: list[Finding]
) -> Spoiling:
    """Return the coefficients for the series without MT pulse, each given with one of its scans."""
    contrasts, scans = zip(*series, strict=True)
    if option == "listed":
        return _from_list(contrasts, scans, small_angle, notes)
    if option == "simulate":
        spoilers = tuple(map(_from_sidecar, scans))
    else:
        given = _from_file(Path(option))
        if isinstance(given, Spoiling):
            return given
        spoilers = (given,) * len(scans)
    for contrast, spoiler, scan in zip(contrasts, spoilers, scans, strict=True):
        _check_spoiler(spoiler, contrast, scan)
    high_field = scans[0].number(_FIELD) > _HIGH_FIELD_TESLA
    tissue = spoiling.TISSUE_7T if high_field else spoiling.TISSUE_3T
    return _simulated(contrasts, spoilers, tissue, small_angle)
