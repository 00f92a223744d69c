"""What the pipeline hands to quality control, to the writer and to the report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..dataset.images import Header
from ..dataset.plan import Acquisition
from ..settings import Settings
from .aligning import Treatment
from .brain_analysis import Regions
from .calibrating import Calibration
from .conversion import Estimates
from .evidence import Evidence
from .slab import SlabEdges


@dataclass(frozen=True, eq=False)
class Results:
    """Everything about one finished acquisition."""

    acquisition: Acquisition
    settings: Settings
    header: Header
    calibration: Calibration
    treatment: Treatment
    evidence: Evidence
    estimates: Estimates
    slab_edges: list[SlabEdges]
    regions: Regions = field(default_factory=lambda: Regions(None, None, None, {}, [], {}))

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """The maps by name, PD included."""
        density = self.regions.density
        return self.estimates.maps | ({} if density is None else {"PD": density})


Record = dict[str, Any]  # a JSON object
