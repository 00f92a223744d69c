"""How each acquisition departs from the rest of its group."""

import collections
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..bids.json_files import JsonObject
from ..derivatives.names import MAPS, Names
from ..quality.descriptions import Metric, about
from ..report.pages import AcquisitionEntry

OUTLIER_Z = 3.5  # Iglewicz and Hoaglin's limit for the modified z-score
MIN_GROUP = 5  # acquisitions; among fewer, the spread is too uncertain to find outliers
_MAD_TO_SD = 1.4826
_MAP_FILE = re.compile(
    r"(?:space-([^_]+)_(?:res-[^_]+_)?(label-GM_desc-smoothed_)?)?([A-Za-z0-9]+)\.nii\.gz"
)
_BY_SUFFIX = {suffix: name.replace("star", "*") for name, (suffix, _) in MAPS.items()}


@dataclass(frozen=True)
class Distribution:
    """One metric's values and outliers, by the index of the acquisition."""

    name: str
    metric: Metric
    values: dict[int, float]
    median: float
    outliers: set[int]

    def axis(self) -> tuple[float, float]:
        """Return a range that shows the values, and does not magnify differences of no account."""
        least = max(self.metric.relative, 0.02) * abs(self.median) or 1e-3
        least = max(least, self.metric.absolute if np.isfinite(self.metric.absolute) else 0)
        low, high = min(self.values.values()), max(self.values.values())
        start = min(low, self.median - least)
        return max(start, 0) if low >= 0 else start, max(high, self.median + least)


def distribution(name: str, entries: Sequence[AcquisitionEntry]) -> Distribution:
    """Mark the values that are both rare in this group and far enough off to matter."""
    values = {
        k: entry.qc["Metrics"][name]
        for k, entry in enumerate(entries)
        if name in entry.qc.get("Metrics", ())
    }
    data, metric = np.array(list(values.values())), about(name)
    median = float(np.median(data))
    limit = OUTLIER_Z * _MAD_TO_SD * np.median(np.abs(data - median))
    outliers = {
        k
        for k, value in values.items()
        if len(data) >= MIN_GROUP and abs(value - median) > limit and metric.matters(value, median)
    }
    return Distribution(name, metric, values, median, outliers)


def _maps_of(root: Path, entry: AcquisitionEntry) -> set[str]:
    found = set()
    for match in filter(None, map(_MAP_FILE.fullmatch, Names(entry.entities).endings(root))):
        space, smoothed, suffix = match.groups()
        if suffix in _BY_SUFFIX:
            kind = "smoothed maps" if smoothed else "maps"
            found.add(f"{kind} in {space}" if space else f"{_BY_SUFFIX[suffix]} map")
    return found


def absences(root: Path, entries: Sequence[AcquisitionEntry]) -> list[list[str]]:
    """Return for each acquisition the maps that it lacks, and at least half of the others have."""
    own = [_maps_of(root, entry) if entry.qc else None for entry in entries]
    counts = collections.Counter(name for maps in own for name in maps or ())
    others = sum(maps is not None for maps in own) - 1
    usual = {name for name, count in counts.items() if 2 * count >= others}
    return [[] if maps is None else sorted(usual - maps) for maps in own]


def _traits(qc: JsonObject) -> dict[str, str]:
    """Return what should be equal across a study."""
    traits: dict[str, Any] = {"series": [row["Series"] for row in qc["Protocol"]]}
    for row in qc["Protocol"]:
        for key in ("FlipAngle", "RepetitionTimeExcitation", "EchoTime"):
            traits[f"{row['Series']} {key}"] = np.round(row.get(key, []), 5).tolist()
    traits |= {
        "voxel size": np.round(qc["VoxelSize"], 2).tolist(),
        "lambda": qc["Fit"].get("Lambda"),
    }
    traits |= {"field strength": qc["MagneticFieldStrength"], "release": qc["Version"]}
    for name in ("TransmitField", "ReceiveField"):
        traits[name] = qc["Corrections"].get(name, {}).get("Detail")
    traits |= {
        key: value for key, value in qc["Settings"].items() if key not in ("mask", "lambdas")
    }
    return {key: json.dumps(value) for key, value in (traits | qc["Spaces"]).items()}


def differences(entries: Sequence[AcquisitionEntry]) -> list[list[str]]:
    """Return for each acquisition where its protocol and settings are not the most common."""
    traits = [_traits(entry.qc) if entry.qc else {} for entry in entries]
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for own in traits:
        for key, value in own.items():
            counts[key][value] += 1
    usual = {key: counter.most_common(1)[0][0] for key, counter in counts.items()}
    return [
        [
            f"{key} {value} (usually {usual[key]})"
            for key, value in own.items()
            if value != usual[key]
        ]
        for own in traits
    ]


def shared_warnings(entries: Sequence[AcquisitionEntry]) -> list[str]:
    """Return the warnings that several acquisitions, and all, have word for word."""
    own = [
        {one["Finding"] for one in entry.qc["Findings"] if one["Level"] == "warn"}
        for entry in entries
        if entry.qc
    ]
    return sorted(set.intersection(*own)) if len(own) > 1 else []
