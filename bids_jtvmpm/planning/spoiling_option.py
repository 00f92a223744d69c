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

_KEYS = ("a", "b", "SpoilingRFPhaseIncrement", "GradientLobes")
_FIELD, _INCREMENT = "MagneticFieldStrength", "SpoilingRFPhaseIncrement"
_SPOILER = (_INCREMENT, "SpoilingGradientMoment", "SpoilingGradientDuration")
_RETIRED = Finding(
    "note",
    "spoiling_retired",
    "The small-angle spoiling coefficients are those of hMRI v0.6.1, and no longer in hMRI v1.0.",
    action="Unless you compare with older results, drop --small-angle or use --spoiling simulate.",
)
_simulated = functools.cache(spoiling.simulated)  # participants share their protocol


def _numbers(path: Path, key: str, values: Any, count: int) -> tuple[float, ...]:
    numbers = [as_number(value) for value in (values if isinstance(values, list) else [values])]
    if len(numbers) != count or None in numbers:
        raise InputError(f"{path}: {key} needs {count} number(s), not {values!r:.60}. Correct it.")
    return tuple(number or 0.0 for number in numbers)


def _from_file(path: Path) -> Spoiling | spoiling.Spoiler:
    if not os.path.lexists(path):  # perhaps a misspelt word; read_object explains a dangling link
        raise InputError(f"{path}: no such file. --spoiling takes listed, simulate or a JSON file.")
    content = read_object(path)
    for key in content.keys() - set(_KEYS):
        raise unknown_key(path, key, _KEYS)
    if content.keys() == {"a", "b"}:
        given = Spoiling(_numbers(path, "a", content["a"], 3), _numbers(path, "b", content["b"], 3))
        if not (0.7 < sum(given.b) < 1.3 and abs(sum(given.a)) < 300):
            raise InputError(
                f"{path}: at nominal B1, b must be near 1 and a in ms. Are they swapped?"
            )
        return given
    if content.keys() != set(_KEYS[2:]) or not isinstance(content["GradientLobes"], list):
        raise InputError(f"{path}: give a and b, or {_KEYS[2]} and a list of {_KEYS[3]}.")
    lobes = [_numbers(path, "each of GradientLobes", lobe, 2) for lobe in content["GradientLobes"]]
    increment = _numbers(path, _KEYS[2], content[_KEYS[2]], 1)[0]
    return spoiling.Spoiler(increment, tuple((lobe[0], lobe[1]) for lobe in lobes))


def _from_sidecar(scan: Scan) -> spoiling.Spoiler:
    problems, values = Problems(), []
    for key in _SPOILER:
        with problems.collect():
            values.append(scan.number(key))
    problems.raise_any()
    increment, moment, duration = values
    return spoiling.Spoiler(increment, ((moment / duration, 1000 * duration),))


def _check_listed(
    contrasts: Sequence[Contrast], scans: Sequence[Scan], notes: list[Finding]
) -> None:
    """Refuse a listed set derived for another spoiler or field, which may err in sign."""
    tesla, increment = spoiling.listed_for(contrasts)
    unchecked = set()
    for scan in scans:
        for key, value, tolerance in ((_FIELD, tesla, 0.1 * tesla), (_INCREMENT, increment, 0.05)):
            if value is None or not scan.has(key):
                unchecked.add(key)
                continue
            stated = scan.number(key)
            if abs(min(stated, 360 - stated) - value) > tolerance:  # ±Φ spoil alike
                missing = " and ".join(key for key in (*_SPOILER, _FIELD) if not scan.has(key))
                raise InputError(
                    f"{scan.path}: {key} is {stated:g}, and the listed spoiling coefficients are "
                    f"for {value:g}. Use --spoiling simulate"
                    + f", and give {missing} with --metadata" * bool(missing)
                    + ". Or drop the option."
                )
    if unchecked:
        notes.append(
            Finding(
                "warn" if increment is None and any(s.has(_INCREMENT) for s in scans) else "note",
                "spoiling_unchecked",
                "The listed spoiling coefficients could not be checked against "
                f"{' and '.join(sorted(unchecked))}.",
                "The sidecars or the set do not state it.",
                "Use --spoiling simulate unless the sequence is the one that the set was made for.",
            )
        )


def read_spoiling(
    option: str, series: Sequence[tuple[Contrast, Scan]], small_angle: bool, notes: list[Finding]
) -> Spoiling:
    """Return the coefficients for the series without MT pulse, each given with one of its scans."""
    contrasts, scans = zip(*series, strict=True)
    if option == "listed":
        if found := spoiling.listed(contrasts, small_angle):
            _check_listed(contrasts, scans, notes)
            notes += [_RETIRED] * small_angle
            return found
        other = spoiling.listed(contrasts, not small_angle)
        hint = f"They exist {'without' if small_angle else 'with'} --small-angle. " if other else ""
        raise InputError(
            f"{scans[0].path}: no spoiling coefficients are listed for these flip angles and "
            f"repetition times. {hint}Use --spoiling simulate, or give a file."
        )
    if option == "simulate":
        spoilers = tuple(map(_from_sidecar, scans))
    elif isinstance(given := _from_file(Path(option)), Spoiling):
        return given
    else:
        spoilers = (given,) * len(scans)
    for contrast, spoiler, scan in zip(contrasts, spoilers, scans, strict=True):
        durations = [ms / 1000 for _, ms in spoiler.lobes]
        moment = sum(amplitude * ms for amplitude, ms in spoiler.lobes)
        if not moment or min(durations) <= 0 or sum(durations) > contrast.repetition_time:
            raise InputError(
                f"{scan.path}: the spoiler gradient needs a net moment, and must fit in the TR. "
                "Check its units: seconds in sidecars, mT/m and ms in GradientLobes."
            )
    high_field = scans[0].number("MagneticFieldStrength") > 5
    tissue = spoiling.TISSUE_7T if high_field else spoiling.TISSUE_3T
    return _simulated(contrasts, spoilers, tissue, small_angle)
