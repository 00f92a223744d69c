"""The orders that workers get: for one acquisition, or for the visits of one person."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from .anatomy.templates.spaces import Atlas, Space
from .bids.names import for_participant, stem
from .planning.plan import Acquisition
from .planning.visits import Visits
from .settings import Settings


@dataclass(frozen=True)
class Job:
    """All that a worker needs for the maps of one acquisition, and for their analysis."""

    acquisition: Acquisition
    settings: Settings
    bids_dir: Path
    output_dir: Path
    spaces: tuple[Space, ...] = ()
    atlases: tuple[Atlas, ...] = ()
    threads: int = 1

    @property
    def name(self) -> str:
        """The stem of its outputs."""
        return self.acquisition.name

    @property
    def lesion_mask(self) -> Path | None:
        """The lesions that the user gives for this acquisition."""
        pattern = self.settings.lesion_mask
        return for_participant(pattern, self.acquisition.entities) if pattern else None

    def without_analysis(self) -> "Job":
        """Return the order for the maps alone."""
        settings = self.settings.without_analysis()
        return dataclasses.replace(self, settings=settings, spaces=(), atlases=())

    def keeping_maps(self) -> "Job":
        """Return the order for maps that this very command has made, and must not fit again."""
        return dataclasses.replace(
            self, settings=dataclasses.replace(self.settings, overwrite=False)
        )

    def without_spaces(self) -> "Job":
        """Return the order for a visit whose maps go to the templates with those of the others."""
        return dataclasses.replace(self, spaces=())


@dataclass(frozen=True)
class PersonJob:
    """All that a worker needs to analyse ``visits`` together. They share the ``entities``."""

    entities: Mapping[str, str]
    visits: Visits
    settings: Settings
    output_dir: Path
    spaces: tuple[Space, ...] = ()
    atlases: tuple[Atlas, ...] = ()
    threads: int = 1

    @property
    def name(self) -> str:
        """The stem of its table and its record."""
        return f"{stem(self.entities)}_desc-longitudinal"
