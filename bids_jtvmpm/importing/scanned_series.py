"""The images and series that any source is read into, and the BIDS files that they become."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..planning.series.sequence import PARTS
from .headers import Header, words_in
from .known_sequences import KnownSequence
from .siemens import Protocol

_FILTERS = ("ND", "DIS2D", "DIS3D", "NORM")
_NEAR_MM = 20  # a thin slab that is planned again lies no further from where it was


@dataclass(frozen=True, eq=False)
class ScannedImage:
    """One 3D volume of a NIfTI file. ``affine`` maps its voxels to RAS millimetres."""

    path: Path
    volume: int
    shape: tuple[int, ...]
    affine: np.ndarray
    header: Header

    def words(self, *keys: str) -> set[str]:
        """Return the values of fields that hold several, in capitals."""
        return {word for key in keys for word in words_in(self.header.get(key))}

    def overlaps(self, other: "ScannedImage") -> bool:
        """Tell whether the centre of either image lies within the other, as at one station."""
        return self._holds_centre_of(other) or other._holds_centre_of(self)

    @property
    def centre(self) -> np.ndarray:
        """The middle of the image, in homogeneous RAS millimetres."""
        return self.affine @ [*(np.array(self.shape) - 1) / 2, 1]

    def _holds_centre_of(self, other: "ScannedImage") -> bool:
        offset = (np.linalg.inv(self.affine) @ other.centre)[:3] - (np.array(self.shape) - 1) / 2
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        return bool(np.all(np.abs(offset) * sizes <= np.maximum(sizes * self.shape / 2, _NEAR_MM)))

    @property
    def has_agent(self) -> bool:
        """Whether a contrast agent had been given."""
        return "ContrastBolusAgent" in self.header or "ContrastBolusIngredient" in self.header

    @property
    def types(self) -> set[str]:
        """The values of ImageType."""
        return self.words("ImageType", "ImageTypeText")

    @property
    def part(self) -> str:
        """``mag``, ``phase``, ``real`` or ``imag``."""
        return next((part for part, words in PARTS.items() if words & self.types), "mag")

    @property
    def filters(self) -> tuple[str, ...]:
        """What tells Siemens' reconstructions of one scan apart."""
        return tuple(word for word in _FILTERS if word in self.types)

    @property
    def voxel(self) -> tuple[float, ...]:
        """The sizes of a voxel in mm, sorted, since converters turn some images and not others."""
        return tuple(sorted(np.linalg.norm(self.affine[:3, :3], axis=0).round(2).tolist()))

    @property
    def sequence(self) -> str:
        """The names of the pulse sequence and of its file, in small letters."""
        keys = "SequenceName", "PulseSequenceName", "PulseSequenceDetails"
        return " ".join(self.header.get(key, "").rpartition("\\")[2] for key in keys).lower()


@dataclass(eq=False)
class ScannedSeries:
    """The images that share a series number, and what the sorting decides about them.

    ``faults`` make a series unusable. ``kind`` is empty for one that is left. The table shows
    ``why``, the reasons for the decision, and ``unchecked``, the conventions that it rests on.
    ``identity`` holds the fields that tell the person and the visit, which are never shown. A
    series has a ``namesake`` if another scan has its name, and is ``replaced`` by a repeat.
    """

    number: int
    name: str
    images: list[ScannedImage] = field(default_factory=list)
    protocol: Protocol | None = None
    faults: list[str] = field(default_factory=list)
    identity: dict[str, str] = field(default_factory=dict)
    rule: dict[str, Any] = field(default_factory=dict)
    sequence: KnownSequence | None = None
    namesake: bool = False
    replaced: bool = False
    computed_images: int = 0  # that were taken out from among its echoes
    echoes_in_files: int = 0  # by the numbers in its DICOM files, even if these are incomplete
    kind: str = ""
    position: int = 0  # in the order of acquisition
    why: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"Series {self.number} ({self.name})"

    @property
    def magnitudes(self) -> list[ScannedImage]:
        """The magnitude images, in order."""
        return [image for image in self.images if image.part == "mag"]

    @property
    def protocol_name(self) -> str:
        """The name that the reconstructions of one scan share."""
        return str(self.images[0].header.get("ProtocolName", self.name))

    @property
    def time(self) -> float | None:
        """The start of the scan, in seconds since midnight."""
        times = (image.header.get("AcquisitionTime") for image in self.images)
        return min((time for time in times if time is not None), default=None)

    def named(self, pattern: str) -> bool:
        """Tell whether the name holds this regular expression between non-letters."""
        return bool(re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", self.name, re.IGNORECASE))

    def leave(self, reason: str) -> None:
        """Keep the series out of the dataset."""
        self.kind, self.why, self.unchecked = "", [reason], []

    def give_way(self, reason: str) -> None:
        """Keep the series out of the dataset for a repeat, which the table warns of."""
        self.leave(f"warning: {reason}")
        self.replaced = True

    def refusal(self, cause: str, remedy: str = "Export it again") -> InputError:
        """Return the refusal of a series that we want but cannot use."""
        return InputError(f"{self}: {cause}. {remedy}, or leave it with --skip {self.number}.")

    def question(self, cause: str, **example: Any) -> InputError:
        """Return a refusal that names the entry of the rules file which settles it."""
        entry = ", ".join(f'"{key}": {value}' for key, value in example.items())
        key = f"{self.name}#{self.number}" if self.namesake else self.name
        name = json.dumps(key, ensure_ascii=False)
        return self.refusal(cause, f"Add {{{name}: {{{entry}}}}} to the rules")

    def pick(self, cause: str) -> InputError:
        """Return the question which images to use, with what tells them apart."""
        keys = {"EchoTime": "TE", "RepetitionTimeExcitation": "TR", "FlipAngle": "angle"}
        images = [
            f"{number}: {image.part}"
            + "".join(
                f", {word} {image.header[key]:g}"
                for key, word in keys.items()
                if key in image.header
            )
            for number, image in enumerate(self.images, 1)
        ]
        return self.question(f"{cause} ({'; '.join(images)})", Images="[<their numbers>]")

    def require(self, images: Sequence[ScannedImage], **units: str) -> None:
        """Ask for each of these fields that an image lacks."""
        absent = {
            key: f"<{unit}>"
            for key, unit in units.items()
            if any(key not in image.header for image in images)
        }
        if absent:
            raise self.question(f"the headers do not give {' or '.join(absent)}", **absent)


def nearest(candidates: Iterable[ScannedSeries], to: ScannedSeries) -> ScannedSeries | None:
    """Return the series acquired closest to another; of two, the earlier."""
    return min(
        candidates,
        key=lambda series: (abs(series.position - to.position), series.position),
        default=None,
    )


@dataclass(eq=False)
class BidsFile:
    """One image of the dataset, and the scanned image that it is made from.

    ``sidecar`` goes over the image's header, and None removes a field. ``scale`` multiplies the
    voxels' values. ``serves`` holds the files that a calibration scan is intended for.
    """

    series: ScannedSeries
    image: ScannedImage
    suffix: str
    entities: dict[str, str] = field(default_factory=dict)
    sidecar: Header = field(default_factory=dict)
    scale: float = 1.0
    serves: list["BidsFile"] = field(default_factory=list)

    @property
    def folder(self) -> str:
        """The BIDS data type."""
        return "anat" if self.suffix in ("MPM", "MTS", "VFA", "MEGRE") else "fmap"


Measurement = list[BidsFile]  # the images that are used together


def _stack_name(file: BidsFile) -> tuple[str, ...]:
    """Return a name without ``echo`` and ``part``, which a repeat may have or lack."""
    return file.suffix, *(
        file.entities.get(key, "") for key in ("acq", "ce", "rec", "flip", "mt", "chunk")
    )


def number_runs(measurements: Sequence[Measurement]) -> None:
    """Give ``run`` to measurements whose files would otherwise share a name."""
    names = [{_stack_name(file) for file in measurement} for measurement in measurements]
    # A family holds the indices of measurements that share a name, directly or through others.
    families: list[list[int]] = []
    for k in range(len(measurements)):
        related = [family for family in families if any(names[k] & names[j] for j in family)]
        families = [family for family in families if family not in related]
        earlier = sorted(j for family in related for j in family)
        families.append([*earlier, k])
    for family in families:
        if len(family) > 1:
            for run, k in enumerate(family, 1):
                for file in measurements[k]:
                    file.entities["run"] = str(run)
