"""Assess one acquisition, and store all that its section of the report shows."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL.Image import Image

from ..derivatives import provenance
from ..derivatives.files import write_json
from ..derivatives.names import Names
from ..derivatives.records import FORMAT_VERSION
from ..pipeline.results import Record, Results
from ..quality.findings import judge
from ..quality.measures import measure, region_of_interest
from ..solver.problem import Series
from ..version import __version__
from .charts import draw_charts
from .methods import methods
from .pictures import draw_pictures


def write_quality(results: Results, series: Sequence[Series], folder: Path) -> None:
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

    measured = measure(results, series)
    verdict, findings = judge(results, measured)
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
        "Spaces": {label: one.method for label, one in results.regions.normalisations.items()},
    }
    figures = draw_pictures(results, series, region_of_interest(results), save)
    figures["Fit"] = list(draw_charts(results, measured, save))
    write_json(folder / names.data("qc.json"), qc | {"Methods": methods(qc), "Figures": figures})
