"""A step of the analysis, and what it makes."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import SimpleITK as sitk

from ..background import Meanwhile
from ..bids.json_files import JsonObject
from ..derivatives.analysis_record import Order
from ..derivatives.names import Names
from ..derivatives.output_images import OutputImage, write_images
from ..derivatives.region_table import RegionRow
from ..findings import Finding
from ..optional_steps import Failure, Skipped
from ..quality.skipped_steps import skipped_findings
from ..report.gallery import Gallery
from ..report.summary import report_of
from .stored import Stored

TISSUE_STEP = "Tissues"  # on which all others rest
ANATOMY = "anat"  # the label of the world of the user's T1w image, as templates have theirs


def registration_name(label: str) -> str:
    """Return the name of the step that registers the maps to the world with this label."""
    return f"Registration to {label}"


class Product:
    """Gathers a step's files in a staging ``folder``, its rows, and its part of ``_qc.json``.

    ``facts`` are further keys of that file.
    """

    def __init__(self, stored: Stored, folder: Path, meanwhile: Meanwhile) -> None:
        self._stored, self._meanwhile, self.folder = stored, meanwhile, folder
        self.skipped: Skipped = {}
        self.gallery = Gallery(folder, stored.names, self.skipped)
        self.rows: list[RegionRow] = []
        self.findings: list[Finding] = []
        self.metrics: JsonObject = {}
        self.facts: JsonObject = {}

    def write(self, images: Iterable[OutputImage]) -> Future[None]:
        """Write images with their sidecars, while the step goes on."""
        stored = self._stored
        world = stored.sidecar(stored.intercept_path)["SpatialReference"]
        return self._meanwhile(
            write_images, [*images], self.folder, stored.header, world, stored.threads
        )

    def write_transform(
        self, source: str, target: str, transform: Any, names: Names | None = None
    ) -> None:
        """Write the ITK transform from points of ``target`` to those of ``source``."""
        extension = "h5" if isinstance(transform, sitk.CompositeTransform) else "txt"
        path = self.folder / (names or self._stored.names).transform(source, target, extension)
        path.parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteTransform(transform, str(path))

    def entry(self, settings: JsonObject) -> JsonObject:
        """Return what the record keeps of a step that answers these ``settings``."""
        report = report_of([*self.findings, *skipped_findings(self.skipped)], self.metrics)
        return {
            "Failed": any(isinstance(reason, Failure) for reason in self.skipped.values()),
            "Rows": [list(map(_finite, row)) for row in self.rows],
            "Report": report
            | self.facts
            | {"Settings": settings, "Figures": self.gallery.sections},
        }


def _finite(cell: object) -> object:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


class Step(NamedTuple):
    """``make`` may raise NotApplicable. ``settings`` are the options that ask for this step."""

    order: Order
    make: Callable[[Stored, Product], None]
    settings: JsonObject
