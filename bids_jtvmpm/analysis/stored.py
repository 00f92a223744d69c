"""What the steps of the analysis read: the stored maps, and the outputs of earlier steps."""

import functools
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..anatomy.segmentation.head import Anatomy, segment_head
from ..anatomy.segmentation.tissues import TISSUES, Tissues
from ..bids.json_files import JsonObject, read_object
from ..derivatives.analysis_record import AnalysisRecord
from ..derivatives.names import Names, sidecar_of
from ..derivatives.stored_maps import FreshMaps, MapValues, read_maps
from ..geometry.volume import Volume
from ..images.masks import read_brain_mask, read_lesions
from ..images.reading import read_header, read_voxels
from ..job import Job
from ..optional_steps import NotApplicable
from ..report.gallery import Backdrop
from ..report.planes import View


class Stored:
    """The files of one acquisition, each read when it is first needed.

    ``record`` is that of the maps. All (Z, Y, X) arrays lie on their ``grid``. What the step of the
    tissues writes is for later steps alone to ask for.
    """

    def __init__(
        self,
        job: Job,
        record: JsonObject,
        analysis: AnalysisRecord,
        fresh: FreshMaps | None,
        pool: Executor,
    ) -> None:
        self._job, self._record, self._analysis, self._fresh = job, record, analysis, fresh
        self.root, self.names = job.output_dir, Names(job.acquisition.entities)
        self.pool, self.threads = pool, job.threads
        self.mask_path, self.lesion_path = job.acquisition.mask, job.lesion_mask  # the user's
        self.corrections: JsonObject = record["Report"]["Corrections"]
        self.b1_corrected: bool = self.corrections.get("TransmitField", {}).get("Applied", False)
        first = job.acquisition.series[0]
        self.series, self.intercept_path = first.label, self.names.intercept(first.acq)
        self.header = read_header(self.root / self.intercept_path)
        self.grid = self.header.grid

    def image(self, path: Path) -> np.ndarray:
        """Return the voxels of an output."""
        return read_voxels(read_header(self.root / path))

    def mask(self, path: Path) -> np.ndarray | None:
        """Return the flags of a mask among the outputs, if it is there."""
        return self.image(path) > 0 if (self.root / path).exists() else None

    def sidecar(self, image: Path) -> JsonObject:
        """Return the sidecar of an output."""
        return read_object(self.root / sidecar_of(image))

    def reported(self, step: str) -> JsonObject:
        """Return an earlier step's part of ``_qc.json``."""
        return self._analysis.steps[step]["Report"]

    def transform(self, source: str, target: str) -> Any:
        """Return the ITK transform from points of ``target`` to those of ``source``."""
        for extension in ("h5", "txt"):
            path = self.names.transform(source, target, extension)
            if self._analysis.owners([str(path)]):
                return sitk.ReadTransform(str(self.root / path))
        other = target if source == self.series else source
        raise NotApplicable(f"the maps were not registered to {other}")

    def _read_maps(self, names: list[str]) -> dict[str, MapValues]:
        regularised = "Lambda" in self._record["Report"]["Fit"]
        return read_maps(self.root, self.names, names, regularised, self.pool)

    @functools.cached_property
    def fitted(self) -> dict[str, MapValues]:
        """The maps of the first stage, by name."""
        names = [name for name in self._job.acquisition.maps() if name != "PD"]
        return self._fresh.maps if self._fresh else self._read_maps(names)

    @property
    def clearest(self) -> str:
        """The name of the map that shows the anatomy best."""
        return next(name for name in ("MTsat", "R1", *self.fitted) if name in self.fitted)

    @functools.cached_property
    def intercept(self) -> Volume:
        """The intercept of the reference series."""
        data = self._fresh.intercept if self._fresh else self.image(self.intercept_path)
        return Volume(data, self.grid)

    @functools.cached_property
    def given_mask(self) -> np.ndarray | None:
        """The user's brain mask."""
        return read_brain_mask(self.mask_path, self.grid) if self.mask_path else None

    @functools.cached_property
    def given_lesions(self) -> np.ndarray | None:
        """The user's lesions."""
        return read_lesions(self.lesion_path, self.grid) if self.lesion_path else None

    @functools.cached_property
    def anatomy(self) -> Anatomy:
        """The segmentation with all that led to it, which is not stored. May be NotApplicable."""
        if self._fresh and self._fresh.anatomy and self.given_lesions is None:
            return self._fresh.anatomy
        maps = {name: one.values for name, one in self.fitted.items()}
        running = self.pool, self.threads
        return segment_head(
            maps, self.intercept, self.given_mask, *running, self.b1_corrected, self.given_lesions
        )

    def backdrop(self, brain: np.ndarray | None) -> Backdrop:
        """Return the planes on which the report shows the maps."""
        view = View.within(self._record["Planes"], self.grid)
        return Backdrop.of(view, self.intercept.data, None if brain is None else view.cut(brain))

    @functools.cached_property
    def maps(self) -> dict[str, MapValues]:
        """All maps, with PD."""
        return self.fitted | self._read_maps(["PD"])

    @functools.cached_property
    def brain(self) -> np.ndarray | None:
        """The brain mask, ours or the user's."""
        return self.mask(self.names.brain_mask)

    @property
    def is_segmented(self) -> bool:
        """Whether there are tissues."""
        return (self.root / self.names.probability("CSF")).exists()

    def tissues(self) -> Tissues:
        """Return the probabilities of the tissues."""
        assert self.brain is not None
        volumes = (self.image(self.names.probability(tissue)) for tissue in TISSUES)
        return Tissues(self.brain, np.stack([volume[self.brain] for volume in volumes]))
