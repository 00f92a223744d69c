"""Index a dataset one participant at a time, with the selection and the overrides of a run."""

import contextlib
import functools
import re
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

from ..errors import Exit, InputError
from ..settings import Settings
from .filters import FIELD_SUFFIXES, SERIES_SUFFIXES, Filters
from .json_files import read_object
from .listing import (
    Sidecars,
    images_in,
    labels,
    listing,
    misnamed_folders,
    session_folders,
    sidecars_in,
)
from .names import suffix_of
from .sidecars import Layer, Scan, read_overrides

_NATIVE = ("space-orig", "space-individual", "space-scanner")


def _made_by_us(dataset: Path) -> bool:
    """Tell whether a dataset is an output of this app."""
    with contextlib.suppress(InputError):
        makers = read_object(dataset / "dataset_description.json").get("GeneratedBy")
        return "bids-jtvmpm" in str(makers)
    return False


def _is_native(scan: Scan) -> bool:
    """Tell whether an image lies in the participant's own space, not in a template's."""
    return all(part in _NATIVE for part in scan.name.stray if part.startswith("space-"))


def _check_derivative(folder: Path) -> None:
    """Refuse a folder of ``--derivatives`` that is not the root of a dataset."""
    if not labels(folder, "sub"):
        inner = [folder / name for name in listing(folder)]
        hint = next((f", such as {path}" for path in inner if labels(path, "sub")), "")
        raise InputError(
            f"{folder}: has no folder sub-*. Give --derivatives the root of a dataset{hint}, and "
            "mount it if you run a container.",
            code=Exit.NO_INPUT,
        )


def shard_of(label: str, shards: int) -> int:
    """Return a participant's shard, from 1. It depends on no other participant.

    Numbered labels are dealt out in turn, which keeps the shards even.
    """
    numbers = re.findall(r"\d+", label)
    position = int(numbers[-1]) - 1 if numbers else zlib.crc32(label.encode())
    return position % shards + 1


class Index:
    """A dataset's root, with the selection and the overrides of one run.

    ``known_keys`` are those that ``--metadata`` may set.
    """

    def __init__(self, root: Path, settings: Settings, known_keys: Collection[str] = ()) -> None:
        if not root.is_dir():
            raise InputError(
                f"{root}: no such folder. Give the root of the BIDS dataset, and mount it if you "
                "run a container.",
                code=Exit.NO_INPUT,
            )
        self.root = root
        self._settings = settings
        self._all_participants = labels(root, "sub")
        self._top_sidecars = functools.cache(sidecars_in)
        for folder in settings.derivatives:
            _check_derivative(folder)
        filter_file = settings.bids_filter_file
        self.filters = Filters.read(Path(filter_file)) if filter_file else Filters()
        metadata = settings.metadata
        self._overrides = read_overrides(Path(metadata), known_keys) if metadata else []
        self._used_override_ids: set[int] = set()

    def was_given(self, dataset: Path) -> bool:
        """Tell whether a dataset is one of ``--derivatives``."""
        return dataset.resolve() in (folder.resolve() for folder in self._settings.derivatives)

    def participants(self) -> list[str]:
        """Return the labels that were asked for and belong to this shard."""
        wanted = self._settings.participant_label
        absent = sorted(set(wanted) - set(self._all_participants))
        if absent or not self._all_participants:
            raise InputError(
                f"{self.root}: has no folder sub-{', sub-'.join(absent) or '*'}. Check the path "
                "and --participant-label.",
                *misnamed_folders(self.root, "sub"),
                code=Exit.NOTHING_SELECTED,
            )
        selected = sorted(set(wanted)) or self._all_participants
        if not self._settings.shard:
            return list(selected)
        shard, shards = self._settings.shard
        return [label for label in selected if shard_of(label, shards) == shard]

    def session_folders(self, participant: str) -> Iterator[tuple[str, Path, Sidecars]]:
        """Yield the label, the folder and the inherited sidecars of each selected session."""
        wanted = self._settings.session_label
        top = self._top_sidecars(self.root)
        for label, folder, inherited in session_folders(self.root / f"sub-{participant}", top):
            if not wanted or label in wanted:
                yield label, folder, inherited

    def folders(self) -> list[dict[str, str]]:
        """Return the ``sub`` and ``ses`` of each folder that has images named like our series."""
        with_series = []
        for participant in self.participants():
            top = self.root / f"sub-{participant}"
            places = {top: {"sub": participant}}
            for label in labels(top, "ses"):
                places[top / f"ses-{label}"] = {"sub": participant, "ses": label}
            for folder, entities in places.items():
                names = listing(folder / "anat")
                if any(suffix_of(Path(name)) in SERIES_SUFFIXES for name in names):
                    with_series.append(entities)
        return with_series

    def unused_overrides(self) -> list[Layer]:
        """Return the entries of ``--metadata`` that applied to no image listed so far."""
        return [layer for layer in self._overrides if id(layer) not in self._used_override_ids]

    @functools.cached_property
    def _datasets(self) -> list[Path]:
        """The roots of all datasets that may hold calibration scans."""
        derivatives = self.root / "derivatives"
        nested = []
        with contextlib.suppress(InputError):
            nested = [derivatives, *(derivatives / name for name in listing(derivatives))]
        roots = [root for root in nested if not _made_by_us(root)]
        roots += [*self._settings.derivatives, self.root]
        # Of two paths to one folder, the later is kept: the one that the user gave.
        by_real_path = {root.resolve(): root for root in roots}
        return list(by_real_path.values())

    def scans(self, folder: Path, suffixes: Collection[str], inherited: Sidecars) -> list[Scan]:
        """Return the images of these kinds in a folder, selected or not, with their metadata."""
        scans = []
        for path, name, sidecars in images_in(folder, suffixes, inherited):
            overrides = [layer for layer in self._overrides if layer.name.covers(name)]
            self._used_override_ids.update(map(id, overrides))
            scans.append(Scan(path, name, sidecars, overrides))
        return scans

    def calibration_scans(self, participant: str) -> dict[tuple[Path, str], list[Scan]]:
        """Return a participant's selected calibration scans, by dataset and session."""
        by_place = {}
        for root in self._datasets:
            # Tools file their maps under either datatype.
            datatypes = ("fmap",) if root == self.root else ("fmap", "anat")
            try:
                top = self._top_sidecars(root)
                for label, folder, inherited in session_folders(root / f"sub-{participant}", top):
                    by_place[root, label] = [
                        scan
                        for datatype in datatypes
                        for scan in self.scans(folder / datatype, FIELD_SUFFIXES, inherited)
                        if self.filters.accept(scan.name) and _is_native(scan)
                    ]
            except InputError:  # a folder that nobody asked for may be unreadable
                if root in self._settings.derivatives:
                    raise
        return by_place
