"""How each acquisition was scanned and what really ran on it, as values that can be compared."""

import collections
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..bids.json_files import JsonObject
from ..report.pages import AcquisitionEntry

Traits = dict[str, Any]

_PROTOCOL_DECIMALS, _VOXEL_DECIMALS = 5, 2  # of degrees and seconds, and of mm, that must agree
_TESLA_STEP = 0.5  # scanners of 3 T state anything from 2.89 to 3
_MEASURED, _CORRECTED = "measured", "corrected"  # of two that are equally common, these count
# Options that leave no other trace of what they did.
_OPTIONS = ("smooth", "atlas", "normalisation", "output_spaces", "synthetic_t1w")


def _noise_floor(qc: JsonObject) -> str:
    """Say how much of the noise floor the values in tables and smoothed maps are free of."""
    channels = list(qc["Fit"].get("Channels", {}).values())
    likelihood = qc["Fit"]["Likelihood"]
    if qc["Fit"]["Method"] == "loglin" and channels and all(channels):
        likelihood = qc["Settings"]["likelihood"]  # that of the pilot, which gives those values
    if likelihood == "gauss":
        return "not corrected"
    in_part = likelihood == "rice" and any((count or 1) > 1 for count in channels)
    return "corrected for one channel" if in_part else _CORRECTED


def _transmit_field(step: JsonObject) -> str:
    if not step["Applied"]:
        return "not corrected"
    return "inferred by UNICORT" if step["Method"] == "UNICORT" else _MEASURED


def _levels(qc: JsonObject) -> Traits:
    """Return what sets the level of a whole map, so that unlike ones must not be pooled."""
    steps, traits = qc["Corrections"], {"noise floor": _noise_floor(qc)}
    if tesla := qc["MagneticFieldStrength"]:
        traits["field strength"] = f"{round(tesla / _TESLA_STEP) * _TESLA_STEP or tesla:g} T"
    if "TransmitField" in steps:
        traits["transmit field"] = _transmit_field(steps["TransmitField"])
        traits["spoiling"] = _CORRECTED if steps["Spoiling"]["Applied"] else "not corrected"
        traits["flip angles"] = "small" if qc["Settings"]["small_angle"] else "exact"
    if (step := steps.get("MTsatTransmitField")) and steps["TransmitField"]["Applied"]:
        traits["B1 model of MTsat"] = (
            f"{step.get('Model', 'none')} {step.get('Constant', '')}".strip()
        )
    return traits


def _protocol(qc: JsonObject) -> Traits:
    traits: Traits = {"series": [row["Series"] for row in qc["Protocol"]]}
    for row in qc["Protocol"]:
        for key in ("FlipAngle", "RepetitionTimeExcitation", "EchoTime"):
            rounded = np.round(row.get(key, []), _PROTOCOL_DECIMALS)
            traits[f"{row['Series']} {key}"] = rounded.tolist()
    return traits | {"voxel size": np.round(qc["VoxelSize"], _VOXEL_DECIMALS).tolist()}


def _processing(qc: JsonObject) -> Traits:
    fit, steps = qc["Fit"], qc["Corrections"]
    traits = {key.lower(): fit[key] for key in ("Method", "Resampling", "Refit") if key in fit}
    traits |= {
        "lambda": fit.get("Lambda"),
        "given σ": bool(qc["Settings"]["sigma"]),
        "registration": steps["Registration"]["Applied"],
        "receive field": steps["ReceiveField"]["Detail"],
        "release": qc["Version"],
    }
    if steps.get("TransmitField", {}).get("Applied"):
        traits["B1 method"] = steps["TransmitField"]["Detail"]
    if steps.get("Spoiling", {}).get("Applied"):
        traits["spoiling coefficients"] = steps["Spoiling"]["Detail"]
    options = {key: qc["Settings"][key] for key in _OPTIONS if key in qc["Settings"]}
    return traits | options | qc["Spaces"]


def _all_traits(qc: JsonObject) -> Traits:
    return _levels(qc) | _protocol(qc) | _processing(qc)


def _departures(
    entries: Sequence[AcquisitionEntry], traits_of: Callable[[JsonObject], Traits]
) -> list[dict[str, str]]:
    """Return for each acquisition, in words, the traits that are not the most common."""
    traits_of_each = [
        {key: json.dumps(value, ensure_ascii=False) for key, value in traits_of(entry.qc).items()}
        if entry.qc
        else {}
        for entry in entries
    ]
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for traits in traits_of_each:
        for key, value in traits.items():
            counts[key][value] += 1

    def most_common(counter: collections.Counter[str]) -> str:
        return max(
            counter, key=lambda one: (counter[one], json.loads(one) in (_MEASURED, _CORRECTED))
        )

    usual = {key: most_common(counter) for key, counter in counts.items()}
    return [
        {
            key: f"{key} {value} (usually {usual[key]})"
            for key, value in traits.items()
            if value != usual[key]
        }
        for traits in traits_of_each
    ]


def differences(entries: Sequence[AcquisitionEntry]) -> list[list[str]]:
    """Return for each acquisition where its protocol and processing are not the most common."""
    return [list(found.values()) for found in _departures(entries, _all_traits)]


def mixed_traits(entries: Sequence[AcquisitionEntry]) -> list[str]:
    """Return the names of the traits that are not the same in all these acquisitions."""
    return list(dict.fromkeys(key for found in _departures(entries, _all_traits) for key in found))


def comparable(entries: Sequence[AcquisitionEntry]) -> list[bool]:
    """Tell for each acquisition whether it has maps whose levels compare with most others'."""
    departures = zip(entries, _departures(entries, _levels), strict=True)
    return [bool(entry.qc) and not found for entry, found in departures]
