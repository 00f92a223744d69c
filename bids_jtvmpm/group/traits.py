"""How each acquisition was scanned and what really ran on it, as values that can be compared."""

import collections
import functools
import json
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ..bids.json_files import JsonObject
from ..derivatives.migrations import likelihood_of_tables
from ..report.pages import AcquisitionEntry

Traits = dict[str, Any]

_PROTOCOL_DECIMALS, _VOXEL_DECIMALS = 5, 2  # of degrees and seconds, and of mm, that must agree
_TESLA_STEP = 0.5  # scanners of 3 T state anything from 2.89 to 3
_MEASURED, _CORRECTED = "measured", "corrected"  # of two that are equally common, these count
# What sets the level of each map, in the order in which the majority is found.
_OF_ANY_MAP = ("field strength", "noise floor")
_OF_R1 = (*_OF_ANY_MAP, "transmit field", "spoiling", "flip angles")
_OF_MTSAT = (*_OF_R1, "B1 model of MTsat")
_LEVEL_TRAITS = {
    "R2star": _OF_ANY_MAP,
    "MTR": _OF_ANY_MAP,
    "R1": _OF_R1,
    "PD": _OF_R1,
    "M0": _OF_R1,
}
# Options that leave no other trace of what they did.
_OPTIONS = ("smooth", "atlas", "anatomy", "normalisation", "output_spaces", "synthetic_t1w")


def _noise_floor(qc: JsonObject) -> str:
    """Say how much of the noise floor the values in tables and smoothed maps are free of."""
    channels = list(qc["Fit"].get("Channels", {}).values())
    likelihood = likelihood_of_tables(qc)
    if likelihood == "gauss":
        return "not corrected"
    in_part = likelihood == "rice" and any((count or 1) > 1 for count in channels)
    return "corrected for one channel" if in_part else _CORRECTED


def _transmit_field(step: JsonObject) -> str:
    if not step["Applied"]:
        return "not corrected"
    return "inferred by UNICORT" if step["Method"] == "UNICORT" else _MEASURED


def _level_traits(qc: JsonObject) -> Traits:
    """Return what sets the level of a whole map, so that unlike ones must not be pooled."""
    steps, traits = qc["Corrections"], {}
    if tesla := qc["MagneticFieldStrength"]:
        traits["field strength"] = f"{round(tesla / _TESLA_STEP) * _TESLA_STEP or tesla:g} T"
    traits["noise floor"] = _noise_floor(qc)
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
    other_sizes = {}
    for row in qc["Protocol"]:
        for key in ("FlipAngle", "RepetitionTimeExcitation", "EchoTime"):
            rounded = np.round(row.get(key, []), _PROTOCOL_DECIMALS)
            traits[f"{row['Series']} {key}"] = rounded.tolist()
        if row.get("VoxelSize", qc["VoxelSize"]) != qc["VoxelSize"]:
            other_sizes[row["Series"]] = np.round(row["VoxelSize"], _VOXEL_DECIMALS).tolist()
    traits["series of other voxel sizes"] = other_sizes
    return traits | {"voxel size": np.round(qc["VoxelSize"], _VOXEL_DECIMALS).tolist()}


def _processing(qc: JsonObject) -> Traits:
    fit, steps = qc["Fit"], qc["Corrections"]
    traits = {key.lower(): fit[key] for key in ("Method", "Resampling", "Refit") if key in fit}
    traits |= {
        "lambda": fit.get("Lambda"),
        "given σ": bool(qc["Settings"]["sigma"]),
        "registration": steps["Registration"]["Applied"],
        "nonrigid": bool(qc["Settings"].get("nonrigid")),
        "receive field": steps["ReceiveField"]["Detail"],
        "given lesions": bool(qc["Settings"].get("lesion_mask")),
        "release": qc["Version"],
    }
    if steps.get("TransmitField", {}).get("Applied"):
        traits["B1 method"] = steps["TransmitField"]["Detail"]
    if steps.get("Spoiling", {}).get("Applied"):
        traits["spoiling coefficients"] = steps["Spoiling"]["Detail"]
    options = {key: qc["Settings"][key] for key in _OPTIONS if key in qc["Settings"]}
    for key, value in options.items():  # in whatever order they were added
        options[key] = sorted(value) if isinstance(value, list) else value
    return traits | options | qc["Spaces"]


def _all_traits(qc: JsonObject) -> Traits:
    return _level_traits(qc) | _protocol(qc) | _processing(qc)


def _most_common(values: Iterable[Any]) -> Any:
    counts = collections.Counter(map(json.dumps, values))
    best = max(counts, key=lambda one: (counts[one], json.loads(one) in (_MEASURED, _CORRECTED)))
    return json.loads(best)


def _departures(entries: Sequence[AcquisitionEntry]) -> list[dict[str, str]]:
    """Return for each acquisition, in words, the traits that are not the most common."""
    traits_of_each = [_all_traits(entry.qc) if entry.qc else {} for entry in entries]
    usual = {
        key: _most_common(traits[key] for traits in traits_of_each if key in traits)
        for key in {key for traits in traits_of_each for key in traits}
    }
    as_text = functools.partial(json.dumps, ensure_ascii=False)
    return [
        {
            key: f"{key} {as_text(value)} (usually {as_text(usual[key])})"
            for key, value in traits.items()
            if value != usual[key]
        }
        for traits in traits_of_each
    ]


def differences(entries: Sequence[AcquisitionEntry]) -> list[list[str]]:
    """Return for each acquisition where its protocol and processing are not the most common."""
    return [list(found.values()) for found in _departures(entries)]


def mixed_traits(entries: Sequence[AcquisitionEntry]) -> list[str]:
    """Return the names of the traits that are not the same in all these acquisitions."""
    return list(dict.fromkeys(key for found in _departures(entries) for key in found))


def unlike_levels(entries: Sequence[AcquisitionEntry]) -> list[set[str]]:
    """Return for each acquisition the traits that set its levels apart from the majority's.

    The majority is narrowed trait by trait, so that somebody belongs to it. Failures have no vote.
    """
    traits_of_each = [_level_traits(entry.qc) if entry.qc else {} for entry in entries]
    majority = [
        traits
        for entry, traits in zip(entries, traits_of_each, strict=True)
        if entry.status != "fail"
    ]
    usual = {}
    for key in _OF_MTSAT:
        if stated := [traits[key] for traits in majority if key in traits]:
            usual[key] = _most_common(stated)
            majority = [traits for traits in majority if traits.get(key, usual[key]) == usual[key]]
    return [
        {key for key, value in traits.items() if value != usual.get(key, value)}
        for traits in traits_of_each
    ]


def is_comparable(unlike: Collection[str], map_name: str) -> bool:
    """Tell whether a map compares with the majority's, given its ``unlike_levels``."""
    return not any(trait in unlike for trait in _LEVEL_TRAITS.get(map_name, _OF_MTSAT))
