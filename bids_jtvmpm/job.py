"""The order for one acquisition."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from .anatomy.templates.spaces import Atlas, Space
from .bids.names import for_participant
from .planning.plan import Acquisition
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
    def lesion_mask(self) -> Path | None:
        """The lesions that the user gives for this acquisition."""
        pattern = self.settings.lesion_mask
        return for_participant(pattern, self.acquisition.entities) if pattern else None

    def without_analysis(self) -> "Job":
        """Return the order for the maps alone."""
        settings = self.settings.without_analysis()
        return dataclasses.replace(self, settings=settings, spaces=(), atlases=())
