"""Turn the ``--spoiling`` option into coefficients for one protocol."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, Problems, unknown_key
from ..physics import spoiling
from ..physics.maps import Spoiling
from ..physics.signal import Contrast
from .jsonfiles import as_number, read_object
from .sidecars import Scan

_KEYS = ("a", "b", "SpoilingRFPhaseIncrement", "GradientLobes")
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
    for key in ("SpoilingRFPhaseIncrement", "SpoilingGradientMoment", "SpoilingGradientDuration"):
        with problems.collect():
            values.append(scan.number(key))
    problems.raise_any()
    increment, moment, duration = values
    return spoiling.Spoiler(increment, ((moment / duration, 1000 * duration),))


def read_spoiling(
    option: str, series: Sequence[tuple[Contrast, Scan]], small_angle: bool
) -> Spoiling:
    """Return the coefficients for the series without MT pulse, each given with one of its scans."""
    contrasts, scans = zip(*series, strict=True)
    if option == "listed":
        if found := spoiling.listed(contrasts, small_angle):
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
