"""What the pipeline hands to quality control, to the writer and to the report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..anatomy.analysis import Anatomy
from ..anatomy.normalisation import Normalisation
from ..anatomy.placement import NotApplicable
from ..anatomy.regions import Row
from ..calibration.noise import Noise
from ..calibration.receive import ReceiveField
from ..calibration.transmit import TransmitField
from ..dataset.images import Header
from ..dataset.plan import Acquisition
from ..settings import Settings
from ..space.registration import Alignment
from ..space.volume import Volume


@dataclass(frozen=True, eq=False)
class Calibration:
    """Per series its noise, motion and receive field (or none at all), and the transmit field.

    ``head`` and ``core`` are coarse masks of the object, with and without its rim.
    """

    noise: list[Noise]
    motion: list[Alignment]
    receive: list[ReceiveField]
    transmit: TransmitField | None
    head: Volume
    core: Volume


@dataclass(frozen=True, eq=False)
class Estimates:
    """The maps, their standard errors and the (C, Z, Y, X) intercepts, on the reference grid."""

    maps: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    intercepts: np.ndarray
    b1: np.ndarray | None
    weights: list[float]  # of each series' data term
    lambdas: tuple[float, float] | None
    objective: tuple[float, ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class Regions:
    """The results of the steps for human heads, and the reason for each that stood aside."""

    brain: np.ndarray | None
    anatomy: Anatomy | None
    density: np.ndarray | None
    normalisations: dict[str, Normalisation]  # by the label of the space
    statistics: list[Row]
    skipped: dict[str, NotApplicable]


@dataclass(frozen=True, eq=False)
class Results:
    """Everything about one finished acquisition."""

    acquisition: Acquisition
    settings: Settings
    header: Header
    calibration: Calibration
    estimates: Estimates
    regions: Regions

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """The maps by name, PD included."""
        density = self.regions.density
        return self.estimates.maps | ({} if density is None else {"PD": density})


Record = dict[str, Any]  # a JSON object
