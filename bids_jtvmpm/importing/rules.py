"""The rules file, in which a study states what its headers do not."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..bids.json_files import as_flag, as_number, read_object, scalar
from ..errors import InputError, Problems, unknown_key
from . import headers
from .known_sequences import WANTED
from .scanned_series import ScannedSeries

Rules = dict[str, dict[str, Any]]

IN_DATASET = Path("code", "import-rules.json")
KINDS = (*WANTED, "ignore")
# The unit of each number, and the least and the greatest value that a rule may give.
_NUMBERS = {
    "EchoTime": ("seconds", 1e-6, 0.5),
    "RepetitionTimeExcitation": ("seconds", 1e-3, 2.0),
    "FlipAngle": ("degrees", 0.8, 359.0),
    "MixingTime": ("seconds", 1e-3, 0.5),
    "TotalReadoutTime": ("seconds", 1e-4, 0.5),
    "SpoilingRFPhaseIncrement": ("degrees", 0.0, 360.0),
    "SpoilingGradientMoment": ("mT·s/m", 1e-5, 10.0),
    "SpoilingGradientDuration": ("seconds", 1e-5, 0.5),
    "B1Scale": ("stored units", 1e-6, 1e9),
    "PhilipsScaleSlope": ("stored units", 1e-12, 1e9),
}
_WORDS = {
    "Kind": KINDS,
    "Coil": ("head", "body"),
    "Serves": ("next", "previous"),
    "PhaseEncodingDirection": headers.CHOICES["PhaseEncodingDirection"],
    "PulseSequenceType": ("SPGR",),
}
# These may be lists, with one value for each image.
_PER_IMAGE = ("EchoTime", "RepetitionTimeExcitation", "FlipAngle", "MTState")
KEYS = (*_WORDS, "Set", "Images", "MTState", *_NUMBERS)


def _value(key: str, value: Any) -> Any:
    """Return a checked value, or raise ValueError with what it should be."""
    if key in _PER_IMAGE and isinstance(value, list) and len(value) > 1:
        return [_value(key, item if not isinstance(item, list) else None) for item in value]
    if key in _NUMBERS:
        unit, low, high = _NUMBERS[key]
        number = as_number(value)
        if number is None or not low <= number <= high:
            raise ValueError(f"a number from {low:g} to {high:g} {unit}, with a decimal point")
        return number
    if key == "MTState":
        flag = as_flag(value)
        if flag is None:
            raise ValueError("true or false")
        return flag
    if key == "Images":
        numbers = [
            as_number(item) or 0.0 for item in (value if isinstance(value, list) else [value])
        ]
        if not numbers or not all(number >= 1 and number.is_integer() for number in numbers):
            raise ValueError("a list of the images' numbers, from 1")
        return list(dict.fromkeys(map(int, numbers)))
    if key == "Set":
        text = str(scalar(value))
        if value is None or not re.fullmatch("[A-Za-z0-9]+", text):
            raise ValueError("a label of letters and digits")
        return text
    for word in _WORDS[key]:
        if word.lower() == str(scalar(value)).lower():
            return word
    raise ValueError(f"one of {', '.join(_WORDS[key])}")


def read_rules(path: Path) -> Rules:
    """Read an object whose keys are series names, in which ``*`` stands for any text."""
    rules: Rules = {}
    problems = Problems()
    for pattern, entry in read_object(path).items():
        entry = scalar(entry)
        if not isinstance(entry, dict):
            problems.add(
                f'{path}: {pattern!r} must hold an object, as in {{"mtw_*": {{"MTState": true}}}}.'
            )
            continue
        rules[pattern] = {}
        for key, value in entry.items():
            if key not in KEYS:
                problems.add(*unknown_key(path, key, KEYS).problems)
                continue
            try:
                rules[pattern][key] = _value(key, value)
            except ValueError as error:
                problems.add(f"{path}: {key} of {pattern!r} is {value!r:.60}. Give {error}.")
    problems.raise_any()
    return rules


def matches(pattern: str, series: ScannedSeries) -> bool:
    """Tell whether a key of the rules fits a series' name, or its ``name#number``, in any case."""
    names = [series.name, f"{series.name}#{series.number}"] if "#" in pattern else [series.name]
    expression = ".*".join(map(re.escape, re.split(r"\*+", pattern)))
    return any(re.fullmatch(expression, name, re.IGNORECASE) for name in names)


def rule_for(series: ScannedSeries, rules: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Merge the entries that fit a series. The one that spells out more of the name wins."""
    fitting = sorted(
        (len(pattern.replace("*", "")), pattern) for pattern in rules if matches(pattern, series)
    )
    winners: dict[str, tuple[int, str]] = {}
    for length, pattern in reversed(fitting):
        for key, value in rules[pattern].items():
            best, winner = winners.setdefault(key, (length, pattern))
            if best == length and rules[winner][key] != value:
                raise InputError(
                    f"{series}: the rules {winner!r} and {pattern!r} differ in {key}. Make one of "
                    "them more specific."
                )
    return {key: rules[pattern][key] for key, (_, pattern) in winners.items()}


def pick_images(series: ScannedSeries) -> None:
    """Keep only the images that a series' rule names, if it names any."""
    if numbers := series.rule.get("Images"):
        if max(numbers) > len(series.images):
            raise series.refusal(
                f"the rules name image {max(numbers)} of {len(series.images)}", "Correct the entry"
            )
        series.images = [series.images[number - 1] for number in numbers]


def apply_rule(series: ScannedSeries) -> None:
    """Write the acquisition parameters of a series' rule over those of its headers."""
    for key, value in series.rule.items():
        if key not in headers.PUBLISHED:
            continue
        for part in {image.part for image in series.images}:
            images = [image for image in series.images if image.part == part]
            values = value if isinstance(value, list) else [value] * len(images)
            if series.kind == "TB1EPI" and key == "FlipAngle" and 2 * len(values) == len(images):
                values = [angle for angle in values for _ in range(2)]  # one angle for each pair
            if len(values) == len(images):
                for image, image_value in zip(images, values, strict=True):
                    image.header[key] = image_value
            elif not (series.kind == "TB1AFI" and len(images) == 1):  # half of a measurement
                raise series.refusal(
                    f"the rules give {len(values)} values of {key} for {len(images)} images",
                    "Correct the entry",
                )
    if "PhilipsScaleSlope" in series.rule:  # without it, converters write the displayed values
        for image in series.images:
            image.header.setdefault("UsePhilipsFloatNotDisplayScaling", 0)
    if series.rule:
        series.why.append(f"the rules give {', '.join(sorted(series.rule))}")
