"""Assess one acquisition, and store all that its section of the report shows."""

from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from matplotlib.figure import Figure
from PIL.Image import Image

from ..bids.json_files import JsonObject
from ..derivatives.files import write_json
from ..derivatives.migrations import FORMAT_VERSION
from ..derivatives.names import Names
from ..findings import LEVELS
from ..optional_steps import Skipped, optional_step
from ..quality.skipped_steps import skipped_findings
from ..report.methods import methods
from ..version import __version__
from . import provenance
from .charts import draw_charts
from .pictures import PICTURES, draw_pictures
from .quality.checks import judge
from .quality.measures import measure
from .results import Results


def write_quality(results: Results, folder: Path, threads: int) -> Skipped:
    """Write the figures and ``_qc.json`` under ``folder``, and return the steps that failed.

    Pages are made from these files alone.
    """
    plan, anatomy = results.acquisition, results.brain.anatomy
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

    skipped: Skipped = {}
    pool = ThreadPoolExecutor(threads)
    try:
        measuring = pool.submit(measure, results, skipped)
        pictures = {name: pool.submit(draw_pictures, results, name, save) for name in PICTURES}
        wait(pictures.values())
        measured = measuring.result()
    finally:  # after an interruption, nothing may go on writing to a folder that is removed
        pool.shutdown(cancel_futures=True)
    findings = judge(results, measured, skipped)
    figures: JsonObject = {}
    for section in PICTURES:
        with optional_step(skipped, f"The {section.lower()} section of the report"):
            figures[section] = pictures[section].result()
            if section == "Fit":
                figures[section] += draw_charts(results, measured, save)
    findings += skipped_findings(skipped)
    findings.sort(key=lambda finding: LEVELS.index(finding.level))
    verdict = findings[0].level if findings and findings[0].level != "note" else "pass"
    qc: JsonObject = {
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
        "Tabled": bool(results.brain.statistics),
        "Smoothed": bool(results.brain.smoothed),
        "Spaces": {label: one.method for label, one in results.brain.normalisations.items()},
    }
    write_json(folder / names.data("qc.json"), qc | {"Methods": methods(qc), "Figures": figures})
    return skipped
