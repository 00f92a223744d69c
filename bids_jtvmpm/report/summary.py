"""Sum up the maps and their analysis in ``_qc.json`` and ``_stats.tsv``.

The maps and each step of the analysis leave a report in their record, which is a part of
``_qc.json``. Pages are made from that file alone.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..bids.json_files import JsonObject
from ..derivatives.files import write_json, write_table
from ..derivatives.migrations import FORMAT_VERSION
from ..derivatives.names import Names
from ..derivatives.region_table import COLUMNS, OF_VISITS
from ..findings import LEVELS, Finding
from ..version import __version__
from .methods import methods, methods_of_visits

_OF_A_PERSON: JsonObject = {
    "FormatVersion": FORMAT_VERSION,
    "Version": __version__,
    "Settings": {"atlas": None},
}
_NOTHING_ANALYSED: JsonObject = {
    "Segmented": None,
    "SegmentedFrom": [],
    "Smoothed": False,
    "Spaces": {},
}


def report_of(findings: Iterable[Finding], metrics: Mapping[str, Any]) -> JsonObject:
    """Return findings and metrics as ``_qc.json`` has them. Metrics with no value are left out."""
    known = {name: float(value) for name, value in metrics.items() if value is not None}
    return {
        "Findings": [
            {key.title(): text for key, text in one._asdict().items()} for one in findings
        ],
        "Metrics": {name: float(f"{v:.5g}") for name, v in known.items() if math.isfinite(v)},
    }


def _merged(first: Any, second: Any) -> Any:
    """Join two reports: objects key by key, and lists end to end. Of two values the later stays."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first | {key: _merged(first.get(key), value) for key, value in second.items()}
    return first + second if isinstance(first, list) and isinstance(second, list) else second


def _unfinished(pending: Mapping[str, str]) -> Iterable[Finding]:
    if pending:
        yield Finding(
            "warn",
            "analysis_unfinished",
            f"These steps of the analysis are not finished: {', '.join(pending)}.",
            " ".join(filter(None, pending.values()))
            or "The run is still going, or it was stopped.",
            "Run the same command again, after mending any file that is named here.",
        )


def write_summaries(
    root: Path,
    names: Names,
    of_maps: JsonObject | None,
    steps: Sequence[JsonObject],
    pending: Mapping[str, str],
) -> None:
    """Write both files from the finished steps, and the report of the maps, if any."""
    if rows := [row for step in steps for row in step["Rows"]]:
        columns = COLUMNS | OF_VISITS if names.individual else COLUMNS
        write_table(
            root / names.summary("stats.tsv"), columns, (row[: len(columns)] for row in rows)
        )
    reports = [step["Report"] for step in steps] + [report_of(_unfinished(pending), {})]
    qc = functools.reduce(
        _merged, reports, (of_maps or _OF_A_PERSON) | _NOTHING_ANALYSED | {"Tabled": bool(rows)}
    )
    findings = sorted(qc["Findings"], key=lambda finding: LEVELS.index(finding["Level"]))
    gravest = findings[0]["Level"] if findings else "note"
    qc |= {"Findings": findings, "Methods": (methods if of_maps else methods_of_visits)(qc)}
    if len(atlases := qc["Settings"]["atlas"] or []) == 1:  # as the option holds a single one
        qc["Settings"] = qc["Settings"] | {"atlas": atlases[0]}
    verdict = {"Verdict": "pass" if gravest == "note" else gravest}
    write_json(root / names.summary("qc.json"), verdict | qc)
