"""The group level: tables and a page that compare the acquisitions in an output folder."""

import collections
import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..anatomy.regions import COLUMNS
from ..derivatives.files import write_table
from ..derivatives.names import Names
from ..pipeline.results import Record
from ..quality.descriptions import describe, resolution
from .pages import Entry, write_page

_OUTLIER_Z = 3.5  # Iglewicz and Hoaglin's limit for the modified z-score
_MIN_GROUP = 5
_IDENTITY = {
    "participant_id": "The participant",
    "session_id": "The session",
    "acquisition": "The stem of the acquisition's outputs",
}
_SUMMARY = {
    "status": "The verdict (pass, warn, fail), or refused, failed, unfinished or missing",
    "findings": "Codes of the warnings and failures",
    "outliers": f"Figures more than {_OUTLIER_Z} robust standard deviations from the median",
    "differs": "Parts of the protocol and settings that differ from the most common ones",
}
_ON_SHOW = (
    "snr",
    "chi2",
    "motion_mm",
    "b1_median",
    "R1_WM",
    "R2star_WM",
    "MTsat_WM",
    "R1_GM",
    "PD_GM",
)


def _traits(qc: Record) -> dict[str, str]:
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


def _differences(entries: Sequence[Entry]) -> list[list[str]]:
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


def _distribution(metric: str, entries: Sequence[Entry]) -> Record:
    """Return one figure's values by row, with their places from 0 to 1 and the outliers."""
    values = {
        k: e.qc["Metrics"][metric]
        for k, e in enumerate(entries)
        if metric in e.qc.get("Metrics", ())
    }
    data = np.array(list(values.values()))
    median = float(np.median(data))
    # In a small or very uniform group the MAD is tiny, and would flag differences of no account.
    spread = max(1.4826 * float(np.median(np.abs(data - median))), resolution(metric, median))
    outliers = {
        k
        for k, v in values.items()
        if len(data) >= _MIN_GROUP and abs(v - median) > _OUTLIER_Z * spread
    }
    low, high = min(data.min(), median - spread), max(data.max(), median + spread)
    low = max(low, 0) if data.min() >= 0 else low
    places = {k: (v - low) / (high - low) for k, v in values.items()}
    return {
        "metric": metric,
        "points": values,
        "places": places,
        "outliers": outliers,
        "low": low,
        "high": high,
        "median": median,
        "median_place": (median - low) / (high - low),
    }


def _identity(entry: Entry) -> list[str | None]:
    session = entry.entities.get("ses")
    return [f"sub-{entry.entities['sub']}", session and f"ses-{session}", entry.name]


def _statistics(output_dir: Path, entries: Sequence[Entry]) -> Iterator[list[object]]:
    for entry in entries:
        path = output_dir / Names(entry.entities).data("stats.tsv")
        if entry.qc and path.is_file():
            with path.open(newline="", encoding="utf-8") as stream:
                for row in csv.DictReader(stream, delimiter="\t"):
                    numbers = {
                        k: float(row[k]) for k in list(COLUMNS)[5:] if row.get(k, "n/a") != "n/a"
                    }
                    yield [*_identity(entry), *(numbers.get(key, row.get(key)) for key in COLUMNS)]


def write_group(output_dir: Path, entries: Sequence[Entry]) -> None:
    """Write ``group_qc.tsv``, ``group_stats.tsv`` and ``group.html``."""
    metrics = list(dict.fromkeys(name for entry in entries for name in entry.qc.get("Metrics", ())))
    distributions = [_distribution(metric, entries) for metric in metrics]
    rows: list[Record] = [
        {
            "entry": entry,
            "findings": [f["Code"] for f in entry.qc.get("Findings", ()) if f["Level"] != "note"],
            "outliers": [one["metric"] for one in distributions if k in one["outliers"]],
            "differs": differs,
        }
        for k, (entry, differs) in enumerate(zip(entries, _differences(entries), strict=True))
    ]
    table = (
        [
            *_identity(row["entry"]),
            row["entry"].status,
            *("; ".join(row[key]) for key in list(_SUMMARY)[1:]),
            *map(row["entry"].qc.get("Metrics", {}).get, metrics),
        ]
        for row in rows
    )
    write_table(
        output_dir / "group_qc.tsv", _IDENTITY | _SUMMARY | {m: describe(m) for m in metrics}, table
    )
    write_table(
        output_dir / "group_stats.tsv", _IDENTITY | COLUMNS, _statistics(output_dir, entries)
    )
    write_page(
        output_dir / "group.html",
        "group.html",
        title="Group report",
        rows=rows,
        distributions=[one for one in distributions if one["metric"] != "iterations"],
        columns=[metric for metric in metrics if metric.startswith(_ON_SHOW)],
        counts=collections.Counter(entry.status for entry in entries),
    )
