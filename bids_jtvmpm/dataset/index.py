"""List a dataset one participant at a time, and find the sidecars of each image.

A ``BIDSLayout`` would index every participant, stop at a sidecar that is not UTF-8, and has
mixed up sidecars of unequal specificity. So pybids parses the names, and inheritance is here.
"""

import logging
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..errors import Exit, InputError
from ..settings import Settings
from .filters import FIELD_SUFFIXES, SERIES_SUFFIXES, Filters
from .names import Name, is_image, suffix_of
from .session import Session
from .sidecars import Layer, Scan, read_overrides

_SUFFIXES = {"anat": SERIES_SUFFIXES, "fmap": FIELD_SUFFIXES}
_NEAR_MISSES = {"b1map": "fmap/*_TB1map"} | {
    suffix.lower(): f"{datatype}/*_{suffix}"
    for datatype, suffixes in _SUFFIXES.items()
    for suffix in suffixes
}

log = logging.getLogger(__name__)


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}). Check its permissions."
        ) from None


def _sidecars(folder: Path, names: list[str]) -> list[tuple[Path, Name]]:
    paths = [folder / name for name in names if name.endswith(".json")]
    wanted = SERIES_SUFFIXES + FIELD_SUFFIXES
    return [(path, Name.parse(path.name)) for path in paths if suffix_of(path) in wanted]


def _labels(names: list[str], prefix: str) -> list[str]:
    pattern = re.compile(f"{prefix}-([a-zA-Z0-9+]+)")
    return [match[1] for name in names if (match := pattern.fullmatch(name))]


def shard_of(label: str, shards: int) -> int:
    """Return a participant's shard, from 1. It depends on no other participant.

    Numbered labels are dealt out in turn, which keeps the shards even.
    """
    numbers = re.findall(r"\d+", label)
    return (int(numbers[-1]) - 1 if numbers else zlib.crc32(label.encode())) % shards + 1


class Index:
    """A dataset's root, with the selection and the overrides of one run."""

    def __init__(self, root: Path, settings: Settings) -> None:
        if not root.is_dir():
            raise InputError(
                f"{root}: no such folder. Give the root of the BIDS dataset, and mount it if you "
                "run a container.",
                code=Exit.NO_INPUT,
            )
        self.root, self._settings = root, settings
        names = _listing(root)
        self._all, self._root_sidecars = _labels(names, "sub"), _sidecars(root, names)
        filter_file, metadata = settings.bids_filter_file, settings.metadata
        self._filters = Filters.read(Path(filter_file)) if filter_file else Filters()
        self._overrides = read_overrides(Path(metadata)) if metadata else []
        self._used: set[int] = set()

    def participants(self) -> list[str]:
        """Return the labels that were asked for and belong to this shard."""
        wanted, shard = self._settings.participant_label, self._settings.shard
        absent = sorted(set(wanted) - set(self._all))
        if absent or not self._all:
            raise InputError(
                f"{self.root}: has no folder sub-{', sub-'.join(absent) or '*'}. Check the path "
                "and --participant-label.",
                code=Exit.NOTHING_SELECTED,
            )
        labels = sorted(set(wanted)) or self._all
        return [label for label in labels if not shard or shard_of(label, shard[1]) == shard[0]]

    def sessions(self, participant: str) -> Iterator[Session]:
        """Yield each selected session, with its magnitude images."""
        folder, wanted = self.root / f"sub-{participant}", self._settings.session_label
        names = _listing(folder)
        inherited = self._root_sidecars + _sidecars(folder, names)
        if not wanted:
            yield self._session({"sub": participant}, folder, inherited)
        for label in _labels(names, "ses"):
            if not wanted or label in wanted:
                session = folder / f"ses-{label}"
                own = inherited + _sidecars(session, _listing(session))
                yield self._session({"sub": participant, "ses": label}, session, own)

    def folders(self) -> list[dict[str, str]]:
        """Return the ``sub`` and ``ses`` of each folder that has images named like our series."""
        found = []
        for participant in self.participants():
            folder = self.root / f"sub-{participant}"
            for label in ["", *_labels(_listing(folder), "ses")]:
                names = _listing(folder / (label and f"ses-{label}") / "anat")
                if any(suffix_of(Path(name)) in SERIES_SUFFIXES for name in names):
                    found.append({"sub": participant} | ({"ses": label} if label else {}))
        return found

    def unused_overrides(self) -> list[Layer]:
        """Return the entries of ``--metadata`` that applied to no image listed so far."""
        return [layer for layer in self._overrides if id(layer) not in self._used]

    def _session(
        self, entities: dict[str, str], session: Path, inherited: list[tuple[Path, Name]]
    ) -> Session:
        found = Session(self.root, entities)
        for datatype, suffixes in _SUFFIXES.items():
            names = _listing(session / datatype)
            sidecars = inherited + _sidecars(session / datatype, names)
            for path in (session / datatype / name for name in names):
                if not is_image(path):
                    continue
                if suffix_of(path) not in suffixes:
                    if meant := _NEAR_MISSES.get(suffix_of(path).lower()):
                        log.warning("%s is ignored. Did you mean %s?", path, meant)
                    continue
                name = Name.parse(path.name)
                if datatype == "anat":
                    found.runs.add(name.get("run"))
                overrides = [layer for layer in self._overrides if layer.name.covers(name)]
                self._used.update(map(id, overrides))
                if name.get("part") in (None, "mag") and self._filters.accept(name):
                    own = [sidecar for sidecar in sidecars if sidecar[1].covers(name)]
                    found.scans.append(Scan(path, name, own, overrides))
        return found
