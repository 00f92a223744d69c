"""The group level: tables, mean maps and a page that compare the acquisitions in a folder."""

import collections
import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..anatomy.regions import COLUMNS
from ..bids.json_files import JsonObject
from ..derivatives.bidsignore import ignore_in_validation
from ..derivatives.files import write_table
from ..derivatives.migrations import migrated_region_row
from ..derivatives.names import Names
from ..quality.descriptions import TOPICS, describe
from ..report.pages import AcquisitionEntry, write_page
from .comparison import (
    MIN_GROUP,
    OUTLIER_Z,
    Distribution,
    absences,
    differences,
    distribution,
    shared_warnings,
)
from .mean_maps import write_group_images
from .pictures import draw_means

_IDENTITY = {
    "participant_id": "The participant",
    "session_id": "The session",
    "acquisition": "The stem of the acquisition's outputs",
}
_SUMMARY = {
    "status": "The verdict (pass, warn, fail), or refused, failed, unfinished or missing",
    "findings": "Codes of the warnings and failures",
    "outliers": f"Figures more than {OUTLIER_Z} robust standard deviations from the median, and "
    "far enough from it to matter",
    "differs": "Parts of the protocol and settings that differ from the most common ones, and "
    "maps that it lacks",
    "outdated": "Known faults of the release that made the maps, which call for renewing them",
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
_GRAVEST_FIRST = ("failed", "refused", "unfinished", "missing", "fail", "warn", "pass")
_DECIMALS = ("median", "mean", "sd", "unbiased_mean", "unbiased_stderr")


@dataclass(frozen=True)
class _Member:
    """An acquisition, and how it departs from the rest of the group."""

    index: int
    entry: AcquisitionEntry
    outliers: list[Distribution]
    differs: list[str]
    lacks: list[str]
    shared: list[str]  # warnings that single nobody out

    @property
    def findings(self) -> list[JsonObject]:
        return [one for one in self.entry.qc.get("Findings", ()) if one["Level"] != "note"]

    @property
    def rank(self) -> int:
        return _GRAVEST_FIRST.index(self.entry.status)

    @property
    def needs_look(self) -> bool:
        own = any(one["Finding"] not in self.shared for one in self.findings)
        reasons = own, self.outliers, self.differs, self.lacks, self.entry.outdated
        return not self.entry.qc or any(reasons)

    def summary(self) -> list[str]:
        lists = (
            [one["Code"] for one in self.findings],
            [one.name for one in self.outliers],
            [*self.differs, *(f"no {name}" for name in self.lacks)],
            self.entry.outdated,
        )
        return [self.entry.status, *map("; ".join, lists)]


def _identity(entry: AcquisitionEntry) -> list[str | None]:
    session = entry.entities.get("ses")
    return [f"sub-{entry.entities['sub']}", session and f"ses-{session}", entry.name]


def _statistics(output_dir: Path, entries: Sequence[AcquisitionEntry]) -> Iterator[list[object]]:
    """Yield the rows of every regional table."""
    for entry in entries:
        path = output_dir / Names(entry.entities).data("stats.tsv")
        if entry.qc and path.is_file():
            with path.open(newline="", encoding="utf-8") as stream:
                for row in map(migrated_region_row, csv.DictReader(stream, delimiter="\t")):
                    numbers = {k: float(row[k]) for k in _DECIMALS if row[k] != "n/a"}
                    yield [*_identity(entry), *(numbers.get(key, row[key]) for key in COLUMNS)]


def _write_tables(output_dir: Path, rows: Sequence[_Member], metrics: Sequence[str]) -> None:
    table = (
        [*_identity(row.entry), *row.summary(), *map(row.entry.qc.get("Metrics", {}).get, metrics)]
        for row in rows
    )
    columns = _IDENTITY | _SUMMARY | {name: describe(name) for name in metrics}
    write_table(output_dir / "group_qc.tsv", columns, table)
    statistics = _statistics(output_dir, [row.entry for row in rows])
    write_table(output_dir / "group_stats.tsv", _IDENTITY | COLUMNS, statistics)


def write_group(output_dir: Path, entries: Sequence[AcquisitionEntry]) -> None:
    """Write ``group_qc.tsv``, ``group_stats.tsv``, ``group.html`` and the images in ``group``."""
    metrics = list(dict.fromkeys(name for entry in entries for name in entry.qc.get("Metrics", ())))
    figures = [distribution(name, entries) for name in metrics]
    departures = zip(entries, differences(entries), absences(output_dir, entries), strict=True)
    shared = shared_warnings(entries)
    rows = [
        _Member(k, entry, [one for one in figures if k in one.outliers], differs, lacks, shared)
        for k, (entry, differs, lacks) in enumerate(departures)
    ]
    _write_tables(output_dir, rows, metrics)
    ignore_in_validation(output_dir)
    usable = [Names(entry.entities) for entry in entries if entry.status in ("pass", "warn")]
    groups = write_group_images(output_dir, usable)
    by_title = sorted(figures, key=lambda one: one.metric.title)
    counts = collections.Counter(entry.status for entry in entries)
    write_page(
        output_dir / "group.html",
        __package__,
        "group.html",
        title="Group report",
        rows=rows,
        shared=shared,
        flagged=sorted((row for row in rows if row.needs_look), key=lambda row: row.rank),
        counts={status: counts[status] for status in _GRAVEST_FIRST[::-1] if counts[status]},
        too_few=MIN_GROUP if sum(bool(entry.qc) for entry in entries) < MIN_GROUP else None,
        means=[(group, list(draw_means(output_dir, group))) for group in groups],
        topics={name: [one for one in by_title if one.metric.topic == name] for name in TOPICS},
        columns=[one for one in figures if one.name.startswith(_ON_SHOW)],
    )
