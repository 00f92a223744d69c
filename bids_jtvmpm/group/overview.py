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
# How the names begin of the metrics that get a column in the page's table.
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
_FLOAT_COLUMNS = ("median", "mean", "sd", "unbiased_mean", "unbiased_stderr")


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
        """Its warnings and failures."""
        findings = self.entry.qc.get("Findings", ())
        return [finding for finding in findings if finding["Level"] != "note"]

    @property
    def rank(self) -> int:
        """Its place in the order of gravity, from 0 for the gravest."""
        return _GRAVEST_FIRST.index(self.entry.status)

    @property
    def needs_look(self) -> bool:
        """Whether it has no maps, or anything sets it apart from the others."""
        singled_out = any(finding["Finding"] not in self.shared for finding in self.findings)
        reasons = singled_out, self.outliers, self.differs, self.lacks, self.entry.outdated
        return not self.entry.qc or any(reasons)

    def summary(self) -> list[str]:
        """Return its cells for the columns in _SUMMARY."""
        lists = (
            [finding["Code"] for finding in self.findings],
            [outlier.name for outlier in self.outliers],
            [*self.differs, *(f"no {name}" for name in self.lacks)],
            self.entry.outdated,
        )
        return [self.entry.status, *map("; ".join, lists)]


def _identity(entry: AcquisitionEntry) -> list[str | None]:
    """Return an acquisition's cells for the columns in _IDENTITY."""
    session = entry.entities.get("ses")
    return [f"sub-{entry.entities['sub']}", session and f"ses-{session}", entry.name]


def _statistics(output_dir: Path, entries: Sequence[AcquisitionEntry]) -> Iterator[list[object]]:
    """Yield the rows of every regional table."""
    for entry in entries:
        path = output_dir / Names(entry.entities).data("stats.tsv")
        if entry.qc and path.is_file():
            with path.open(newline="", encoding="utf-8") as stream:
                for row in map(migrated_region_row, csv.DictReader(stream, delimiter="\t")):
                    numbers = {key: float(row[key]) for key in _FLOAT_COLUMNS if row[key] != "n/a"}
                    yield [*_identity(entry), *(numbers.get(key, row[key]) for key in COLUMNS)]


def _write_tables(output_dir: Path, members: Sequence[_Member], metrics: Sequence[str]) -> None:
    def qc_row(member: _Member) -> list[object]:
        values = member.entry.qc.get("Metrics", {})
        return [*_identity(member.entry), *member.summary(), *map(values.get, metrics)]

    columns = _IDENTITY | _SUMMARY | {name: describe(name) for name in metrics}
    write_table(output_dir / "group_qc.tsv", columns, map(qc_row, members))
    statistics = _statistics(output_dir, [member.entry for member in members])
    write_table(output_dir / "group_stats.tsv", _IDENTITY | COLUMNS, statistics)


def write_group(output_dir: Path, entries: Sequence[AcquisitionEntry]) -> None:
    """Write ``group_qc.tsv``, ``group_stats.tsv``, ``group.html`` and the images in ``group``."""
    metrics = list(dict.fromkeys(name for entry in entries for name in entry.qc.get("Metrics", ())))
    distributions = [distribution(name, entries) for name in metrics]
    departures = zip(entries, differences(entries), absences(output_dir, entries), strict=True)
    shared = shared_warnings(entries)
    members = []
    for index, (entry, differs, lacks) in enumerate(departures):
        outliers = [spread for spread in distributions if index in spread.outliers]
        members.append(_Member(index, entry, outliers, differs, lacks, shared))
    _write_tables(output_dir, members, metrics)
    ignore_in_validation(output_dir)

    usable = [Names(entry.entities) for entry in entries if entry.status in ("pass", "warn")]
    groups = write_group_images(output_dir, usable)

    flagged = [member for member in members if member.needs_look]
    by_title = sorted(distributions, key=lambda spread: spread.metric.title)
    by_topic = {
        topic: [spread for spread in by_title if spread.metric.topic == topic] for topic in TOPICS
    }
    counts = collections.Counter(entry.status for entry in entries)
    processed = sum(bool(entry.qc) for entry in entries)
    write_page(
        output_dir / "group.html",
        __package__,
        "group.html",
        title="Group report",
        rows=members,
        shared=shared,
        flagged=sorted(flagged, key=lambda member: member.rank),
        counts={status: counts[status] for status in _GRAVEST_FIRST[::-1] if counts[status]},
        too_few=MIN_GROUP if processed < MIN_GROUP else None,
        means=[(group, list(draw_means(output_dir, group))) for group in groups],
        topics=by_topic,
        columns=[spread for spread in distributions if spread.name.startswith(_ON_SHOW)],
    )
