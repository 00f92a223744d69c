"""Assess one acquisition, and store all that its section of the report shows."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from PIL.Image import Image

from ..derivatives import provenance
from ..derivatives.files import write_json
from ..derivatives.names import Names
from ..derivatives.records import FORMAT_VERSION
from ..grading import LEVELS, Finding
from ..pipeline.results import Record, Results
from ..quality.findings import judge
from ..quality.measures import measure
from ..version import __version__
from .charts import draw_charts
from .methods import methods
from .pictures import PICTURES, draw_pictures


@contextlib.contextmanager
def _costing_only(step: str, findings: list[Finding]) -> Iterator[None]:
    """Turn a failure into a finding, so that the maps are kept. A full disk stops everything."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        text = f"{step} failed ({type(error).__name__}: {error}). The maps are complete."
        findings.append(
            Finding("warn", "step_failed", text, "A fault of ours.", "Please report it.")
        )


def write_quality(results: Results, folder: Path) -> None:
    """Write the figures and ``_qc.json`` under ``folder``. Pages are made from these alone."""
    plan, anatomy = results.acquisition, results.regions.anatomy
    names = Names(plan.entities)
    (folder / names.figure("")).parent.mkdir(parents=True, exist_ok=True)

    def save(figure: Image | Figure, key: str) -> str:
        path = names.figure(f"desc-{key}.{'svg' if isinstance(figure, Figure) else 'jpg'}")
        if isinstance(figure, Figure):
            figure.savefig(
                folder / path, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
            )
        else:
            figure.save(folder / path, quality=82, subsampling=0)
        return path.as_posix()

    measured: Record = {"Metrics": {}, "EchoResiduals": {}, "DecayCurves": {}}
    findings: list[Finding] = []
    with _costing_only("Quality control", findings):
        measured = measure(results)
        findings += judge(results, measured)
    figures: Record = {}
    for section in PICTURES:
        with _costing_only(f"The {section.lower()} section of the report", findings):
            figures[section] = draw_pictures(results, section, save)
            figures[section] += draw_charts(results, measured, save) if section == "Fit" else ()
    findings.sort(key=lambda finding: LEVELS.index(finding.level))
    verdict = findings[0].level if findings and findings[0].level != "note" else "pass"
    qc: Record = {
        "FormatVersion": FORMAT_VERSION,
        "Version": __version__,
        "Verdict": verdict,
        "Findings": [
            {key.title(): text for key, text in one._asdict().items()} for one in findings
        ],
        **measured,
        "MagneticFieldStrength": plan.field_strength,
        "VoxelSize": [round(float(size), 3) for size in results.header.grid.spacing[::-1]],
        "Protocol": provenance.protocol(results),
        "Settings": results.settings.shaping(),
        "Fit": provenance.fit(results),
        "Corrections": provenance.corrections(results),
        "Segmented": anatomy.source if anatomy else None,
        "SegmentedFrom": list(anatomy.levels) if anatomy else [],
        "Tabled": bool(results.regions.statistics),
        "Smoothed": bool(results.regions.smoothed),
        "Spaces": {label: one.method for label, one in results.regions.normalisations.items()},
    }
    write_json(folder / names.data("qc.json"), qc | {"Methods": methods(qc), "Figures": figures})
