"""What the pipeline hands to quality control, to the writer and to the report."""

from dataclasses import dataclass, field

import numpy as np

from ..analysis.stage import BrainResults
from ..images.reading import Header
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.recipe import Recipe
from .calibrating import Calibration
from .excerpts import Excerpts
from .mapping import Estimates
from .preparing import Preparation
from .slab_profile import SlabEdges


@dataclass(frozen=True, eq=False)
class Results:
    """Everything about one finished acquisition."""

    acquisition: Acquisition
    settings: Settings
    header: Header
    calibration: Calibration
    preparation: Preparation
    excerpts: Excerpts
    estimates: Estimates
    slab_edges: list[SlabEdges]
    brain: BrainResults = field(default_factory=lambda: BrainResults(None, None, None, {}, [], {}))

    @property
    def recipe(self) -> Recipe:
        """How it was fitted."""
        return self.preparation.recipe

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """The maps by name, PD included."""
        return self.estimates.maps | ({} if self.brain.pd is None else {"PD": self.brain.pd})
