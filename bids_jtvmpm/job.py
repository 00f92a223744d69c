"""The order for one acquisition."""

from dataclasses import dataclass
from pathlib import Path

from .anatomy.templates.spaces import Atlas, Space
from .planning.plan import Acquisition
from .settings import Settings


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one acquisition."""

    acquisition: Acquisition
    settings: Settings
    bids_dir: Path
    output_dir: Path
    spaces: tuple[Space, ...] = ()
    atlases: tuple[Atlas, ...] = ()
    threads: int = 1
