"""The metadata of one image: inherited sidecars, the user's overrides, and checked values."""

import difflib
import functools
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, Problems, unknown_key
from ..findings import Finding
from .json_files import as_flag, as_number, read_object, scalar
from .names import Name, stem

# The numbers that we read: unit, and the range outside which the unit must be another.
_RANGES = {
    "EchoTime": ("seconds", 1e-6, 0.5),
    "EchoTime1": ("seconds", 1e-6, 0.5),
    "EchoTime2": ("seconds", 1e-6, 0.5),
    "RepetitionTimeExcitation": ("seconds", 1e-3, 2.0),
    "RepetitionTime": ("seconds", 1e-3, 2.0),
    "MixingTime": ("seconds", 1e-3, 0.5),
    "TotalReadoutTime": ("seconds", 1e-4, 0.5),
    "FlipAngle": ("degrees", 0.8, 359.0),
    "MagneticFieldStrength": ("tesla", 0.01, 30.0),
    "SpoilingRFPhaseIncrement": ("degrees", 0.0, 360.0),
    "SpoilingGradientMoment": ("mT·s/m", 1e-5, 10.0),
    "SpoilingGradientDuration": ("seconds", 1e-5, 0.5),
}
NUMBER_KEYS = tuple(_RANGES)
# The keys that list one value per volume of a 4D file, unless the name has this entity.
PER_VOLUME = {
    "EchoTime": "echo",
    "FlipAngle": "flip",
    "MTState": "mt",
    "RepetitionTimeExcitation": "flip",
    "RepetitionTime": "flip",
}
_LONGEST_TR = 15  # seconds
_REMEDY = "Correct the sidecar, or give the value with --metadata."
_OVERRIDE_LEVEL = 99  # above every sidecar, whose level is 0 beside the image and falls upwards
_MIN_SIMILARITY = 0.85  # of a misspelt key to ours, on difflib's scale from 0 to 1


def on_metadata(text: str) -> Finding:
    """Return a warning about a sidecar's values."""
    return Finding(
        "warn",
        "metadata",
        text,
        "The dataset's sidecars or field maps.",
        "Complete the dataset, or give the values with --metadata. See docs/inputs.md.",
    )


@dataclass(frozen=True)
class Layer:
    """The values of one sidecar or one override. Of two layers, the higher ``level`` wins."""

    source: Path
    name: Name
    values: dict[str, Any]
    level: int


def read_overrides(path: Path, known_keys: Collection[str]) -> list[Layer]:
    """Read a ``--metadata`` file, whose entries are named like sidecars: ``acq-tr2_TB1AFI``."""
    layers = []
    problems = Problems()
    for pattern, values in read_object(path).items():
        name = Name.parse(pattern)
        if name.stray or not name.suffix.isalnum() or not isinstance(scalar(values), dict):
            problems.add(
                f"{path}: {pattern!r} must be named like a sidecar, entities and then a suffix, "
                'and hold an object, as in {"acq-T1w_MPM": {"FlipAngle": 21}}.'
            )
            continue
        for key, value in scalar(values).items():
            if key not in known_keys:
                problems.add(*unknown_key(path, key, known_keys).problems)
            if value is None:
                problems.add(
                    f"{path}: {key} of {pattern} is null. Give a value, or remove the key."
                )
        layers.append(Layer(path, name, scalar(values), level=_OVERRIDE_LEVEL))
    problems.raise_any()
    return layers


@dataclass(frozen=True, eq=False)
class Scan:
    """An image with the sidecars that apply to it. These are read only when a value is needed.

    It may be one ``volume`` of its file, or the real part beside an ``imaginary`` one. A
    ``preferred`` one comes from ``--derivatives``.
    """

    path: Path
    name: Name
    sidecars: Sequence[tuple[Path, Name]]
    overrides: Sequence[Layer]
    volume: int | None = None
    imaginary: Path | None = None
    preferred: bool = False

    @functools.cached_property
    def layers(self) -> list[Layer]:
        """The sidecars and overrides that apply, the most specific first."""
        from_sidecars = [
            Layer(path, name, read_object(path), len(path.parts) - len(self.path.parts))
            for path, name in self.sidecars
        ]
        return sorted(
            [*from_sidecars, *self.overrides],
            key=lambda layer: (-layer.level, -len(layer.name.entities)),
        )

    def lookup(self, key: str) -> tuple[Any, Path]:
        """Return the winning value, or None, and the file that it comes from."""
        holders = [layer for layer in self.layers if layer.values.get(key) is not None]
        if not holders:
            return None, self.path
        best = holders[0]
        for other in holders[1:]:
            refined = other.name.entities.keys() < best.name.entities.keys()
            if other.level == best.level and not refined and other.values[key] != best.values[key]:
                raise InputError(
                    f"{self.path}: {key} differs between {best.source} and {other.source}, and "
                    f"neither is the more specific. {_REMEDY}"
                )
        value = best.values[key]
        per_volume = key in PER_VOLUME and isinstance(value, list) and len(value) > 1
        if per_volume and self.volume is not None and self.volume < len(value):
            value = value[self.volume]
        return value, best.source

    def has(self, key: str) -> bool:
        """Tell whether any layer gives this key."""
        return self.lookup(key)[0] is not None

    def value(self, key: str) -> float | None:
        """Return a number that only informs, or None if there is none."""
        return as_number(self.lookup(key)[0])

    def text(self, key: str) -> str:
        """Return a trimmed string, empty if the key is absent."""
        value = self.lookup(key)[0]
        return "" if value is None else str(scalar(value))

    def comparable(self, key: str) -> float | str:
        """Return a value such that spellings of one number, or of one word, are equal."""
        number = self.value(key)
        if number is not None:
            return float(f"{number:.4g}")
        text = self.text(key).replace("\0", "").lower()
        return " ".join(text.split())

    def words(self, key: str) -> set[str]:
        """Return the trimmed entries of a list, or of a string as DICOM joins them."""
        value = self.lookup(key)[0]
        if value is None:
            return set()
        entries = value if isinstance(value, list) else [value]
        return {word.strip() for entry in entries for word in str(entry).split("\\")} - {""}

    def flag(self, key: str) -> bool:
        """Return a Boolean, or refuse."""
        value, source = self._required(key)
        flag = as_flag(value)
        if flag is None:
            raise InputError(f"{source}: {key} is {value!r:.60}, not true or false. {_REMEDY}")
        return flag

    def number(self, key: str) -> float:
        """Return a number in the unit that BIDS prescribes, or refuse."""
        value, source = self._required(key)
        unit, low, high = _RANGES[key]
        number = as_number(value)
        if number is None:
            raise InputError(
                f"{source}: {key} is {value!r:.60}, not one number of {unit} with a decimal point. "
                f"{_REMEDY}"
            )
        if not low <= number <= high:
            cause = ""
            if unit == "seconds" and low <= number / 1000 <= high:
                cause = " It is probably in milliseconds"
                # A TR of a few seconds may be right, though it is none of our protocols'.
                is_possible = "Repetition" in key and number <= _LONGEST_TR
                cause += ", or of a scan that is not for these maps." if is_possible else "."
            elif key == "FlipAngle" and 0 < number < low:
                cause = " It is probably in radians."
            raise InputError(
                f"{source}: {key} is {number:g}, outside {low:g} to {high:g} {unit}.{cause} "
                f"{_REMEDY}"
            )
        return number

    def repetition_time(self) -> float:
        """Return the time between excitations, under either of its keys."""
        overridden = {key for layer in self.overrides for key in layer.values}
        excitation, source = self.lookup("RepetitionTimeExcitation")
        if (
            excitation
            and "RepetitionTime" in overridden
            and "RepetitionTimeExcitation" not in overridden
        ):
            raise InputError(
                f"{self.overrides[0].source}: RepetitionTime has no effect, since {source} gives "
                "RepetitionTimeExcitation. Override that key."
            )
        fall_back = excitation is None and self.has("RepetitionTime")
        return self.number("RepetitionTime" if fall_back else "RepetitionTimeExcitation")

    def _required(self, key: str) -> tuple[Any, Path]:
        """Return a value and its source, or refuse with the likely cause of its absence."""
        value, source = self.lookup(key)
        if value is not None:
            return value, source
        present = {name.lower(): name for layer in self.layers for name in layer.values}
        others = [lower for lower, name in present.items() if name not in _RANGES]
        cause = "" if self.layers else " No sidecar applies to this image."
        if "acqpar" in present:
            raise InputError(
                f"{self.path}: {key} is missing. The sidecar is in hMRI's acqpar format, which is "
                "not BIDS and uses ms. Convert the toolbox's folder with bids-jtvmpm-import (see "
                "docs/importing.md), or give the value with --metadata."
            )
        if close := difflib.get_close_matches(key.lower(), others, n=1, cutoff=_MIN_SIMILARITY):
            cause = f" Is {present[close[0]]!r} a misspelling of it?"
        raise InputError(f"{self.path}: {key} is missing.{cause} {_REMEDY}")


def overriding(scans: Sequence[Scan], values: dict[str, Any]) -> str:
    """Return the text of a ``--metadata`` file that gives these images these values."""
    first = scans[0].name
    shared = {
        key: value
        for key, value in first.entities.items()
        if all(scan.name.get(key) == first.get(key) for scan in scans)
    }
    return json.dumps({f"{stem(shared)}_{first.suffix}": values})
