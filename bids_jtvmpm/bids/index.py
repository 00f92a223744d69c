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
from .listing import Sidecars, images_in, labels, listing, session_folders, sidecars_in
from .names import suffix_of
from .sidecars import Layer, Scan, read_overrides

_NATIVE = ("space-orig", "space-individual", "space-scanner")


def _made_by_us(dataset: Path) -> bool:
    with contextlib.suppress(InputError):
        makers = read_object(dataset / "dataset_description.json").get("GeneratedBy")
        return "bids-jtvmpm" in str(makers)
    return False


def _is_native(scan: Scan) -> bool:
    return all(part in _NATIVE for part in scan.name.stray if part.startswith("space-"))


def _check_derivative(folder: Path) -> None:
    if not labels(folder, "sub"):
        inner = [folder / name for name in listing(folder)]
        hint = next((f", such as {one}" for one in inner if labels(one, "sub")), "")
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
        self._all, self._top_sidecars = labels(root, "sub"), functools.cache(sidecars_in)
        for folder in settings.derivatives:
            _check_derivative(folder)
        filter_file, metadata = settings.bids_filter_file, settings.metadata
        self.filters = Filters.read(Path(filter_file)) if filter_file else Filters()
        self._overrides = read_overrides(Path(metadata)) if metadata else []
        self._used: set[int] = set()

    def was_given(self, dataset: Path) -> bool:
        """Tell whether a dataset is one of ``--derivatives``."""
        return dataset.resolve() in (one.resolve() for one in self._settings.derivatives)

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

    def session_folders(self, participant: str) -> Iterator[tuple[str, Path, Sidecars]]:
        """Yield the label, the folder and the inherited sidecars of each selected session."""
        wanted, top = self._settings.session_label, self._top_sidecars(self.root)
        for label, folder, inherited in session_folders(self.root / f"sub-{participant}", top):
            if not wanted or label in wanted:
                yield label, folder, inherited

    def folders(self) -> list[dict[str, str]]:
        """Return the ``sub`` and ``ses`` of each folder that has images named like our series."""
        found = []
        for participant in self.participants():
            folder = self.root / f"sub-{participant}"
            for label in ["", *labels(folder, "ses")]:
                names = listing(folder / (label and f"ses-{label}") / "anat")
                if any(suffix_of(Path(name)) in SERIES_SUFFIXES for name in names):
                    found.append({"sub": participant} | ({"ses": label} if label else {}))
        return found

    def unused_overrides(self) -> list[Layer]:
        """Return the entries of ``--metadata`` that applied to no image listed so far."""
        return [layer for layer in self._overrides if id(layer) not in self._used]

    @functools.cached_property
    def _datasets(self) -> list[Path]:
        """The roots of all datasets that may hold calibration scans."""
        beside, others = self.root / "derivatives", []
        with contextlib.suppress(InputError):
            others = [beside, *(beside / name for name in listing(beside))]
        others = [one for one in others if not _made_by_us(one)]
        return list(
            {
                one.resolve(): one for one in [*others, *self._settings.derivatives, self.root]
            }.values()
        )

    def scans(self, folder: Path, suffixes: Collection[str], inherited: Sidecars) -> list[Scan]:
        """Return the images of these kinds in a folder, selected or not, with their metadata."""
        scans = []
        for path, name, sidecars in images_in(folder, suffixes, inherited):
            overrides = [layer for layer in self._overrides if layer.name.covers(name)]
            self._used.update(map(id, overrides))
            scans.append(Scan(path, name, sidecars, overrides))
        return scans

    def calibration_scans(self, participant: str) -> dict[tuple[Path, str], list[Scan]]:
        """Return a participant's selected calibration scans, by dataset and session."""
        found = {}
        for root in self._datasets:
            # Tools file their maps under either datatype.
            datatypes = ("fmap",) if root == self.root else ("fmap", "anat")
            try:
                top = self._top_sidecars(root)
                for label, folder, above in session_folders(root / f"sub-{participant}", top):
                    found[root, label] = [
                        scan
                        for datatype in datatypes
                        for scan in self.scans(folder / datatype, FIELD_SUFFIXES, above)
                        if self.filters.accept(scan.name) and _is_native(scan)
                    ]
            except InputError:  # a folder that nobody asked for may be unreadable
                if root in self._settings.derivatives:
                    raise
        return found
