"""The slices of DICOM files as their own headers describe them, with no converter between."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom.datadict import tag_for_keyword

from ...bids.json_files import as_number
from .dicom import File

_PHILIPS_SCALE_SLOPE, _PHILIPS_FRAME_HEADER, _GE_PART = 0x2005100E, 0x2005140F, 0x0043102F
# These tell apart the volumes of a series, together with GE's code for the part.
_CONTRAST = (
    "EchoTime", "EffectiveEchoTime", "EchoNumbers", "FlipAngle", "RepetitionTime", "ImageType",
    "FrameType", "ComplexImageComponent", "MagnetizationTransfer",
)  # fmt: skip
_ORDER = ("AcquisitionNumber", "TemporalPositionIndex", "InstanceNumber")
_OTHERS = (
    "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "StackID", "RescaleSlope",
    "RescaleIntercept", "RealWorldValueSlope", "RealWorldValueIntercept",
)  # fmt: skip
_NAMES = {tag_for_keyword(name): name for name in (*_CONTRAST, *_ORDER, *_OTHERS)}
_NAMES |= {_PHILIPS_SCALE_SLOPE: "ScaleSlope", _GE_PART: "Part"}
# The sequences in which an enhanced file keeps those fields. Others describe other images.
_GROUPS = {_PHILIPS_FRAME_HEADER} | {
    tag_for_keyword(f"{name}Sequence")
    for name in (
        "PlanePosition", "PlaneOrientation", "PixelMeasures", "FrameContent", "MREcho",
        "MRImageFrameType", "MRModifier", "MRTimingAndRelatedParameters",
        "PixelValueTransformation", "RealWorldValueMapping",
    )
}  # fmt: skip
_MEASURED = re.compile(r"(?!.*(MAP|B1|PHASE|'P')).*ORIGINAL.*")  # in the list of ImageType
_TO_RAS = np.array([-1, -1, 1])  # from DICOM's LPS

Fields = dict[str, Any]


class Scale(NamedTuple):
    """A value is ``slope`` times the stored one, plus ``offset``."""

    slope: float
    offset: float


@dataclass(frozen=True, eq=False)
class Frame:
    """Slice ``index`` of a file, whose pixels have the ``shape`` (columns, rows).

    Attributes
    ----------
    origin : (3,) the first pixel, in RAS millimetres.
    steps : (2, 3) from one column to the next, and from one row to the next.
    contrast : what it shares with the other slices of its volume.
    order : sorts the slices of one contrast and place by their time.
    scales : those that its header states. The first makes its values compare with other series'.
    """

    path: Path
    index: int
    shape: tuple[int, int]
    origin: np.ndarray
    steps: np.ndarray
    stack_id: str
    echo_time: float | None  # seconds
    contrast: tuple[str, ...]
    order: tuple[float, ...]
    scales: tuple[Scale, ...]

    @property
    def normal(self) -> np.ndarray:
        """The (3,) unit vector across the slice."""
        (a, b, c), (x, y, z) = self.steps.tolist()  # np.cross takes ten times as long
        normal = np.array([b * z - c * y, c * x - a * z, a * y - b * x])
        return normal / np.linalg.norm(normal)


def _fields(holder: Any) -> Fields:
    """Return the fields that we need of a dataset and its groups. The shallower one wins."""
    fields: Fields = {}
    tags = holder.keys()
    for tag in sorted(_GROUPS & tags, reverse=True):  # so the standard's win over Philips' own
        items = holder[tag].value
        if isinstance(items, pydicom.Sequence) and items:
            fields |= _fields(items[0])
    own = {_NAMES[tag]: holder[tag] for tag in _NAMES.keys() & tags}
    return fields | {name: element.value for name, element in own.items() if not element.is_empty}


def _scales(fields: Fields) -> tuple[Scale, ...]:
    """Return the scale of Philips' floating-point values, or else those of the standard."""
    stated = [
        Scale(slope, as_number(fields.get(f"{kind}Intercept")) or 0)
        for kind in ("Rescale", "RealWorldValue")
        if (slope := as_number(fields.get(f"{kind}Slope")))
    ] or [Scale(1, 0)]
    scale_slope = fields.get("ScaleSlope")
    if isinstance(scale_slope, bytes) and len(scale_slope) == 4:  # its private type was lost
        (scale_slope,) = struct.unpack("<f", scale_slope)
    if not (scale_slope := as_number(scale_slope)):
        # A real-world value compares between series. A map or a phase may rightly have either.
        types = str(fields.get("FrameType") or fields.get("ImageType"))
        return (stated[-1],) if _MEASURED.fullmatch(types) else tuple(stated)
    return (Scale(1 / scale_slope, stated[0].offset / stated[0].slope / scale_slope),)


def _frame(path: Path, index: int, shape: tuple[int, int], fields: Fields) -> Frame:
    directions = np.array(fields["ImageOrientationPatient"], float).reshape(2, 3)
    spacing = np.array(fields["PixelSpacing"], float)[::-1]  # DICOM gives that of the rows first
    milliseconds = as_number(fields.get("EffectiveEchoTime") or fields.get("EchoTime"))
    return Frame(
        path=path,
        index=index,
        shape=shape,
        origin=np.array(fields["ImagePositionPatient"], float) * _TO_RAS,
        steps=directions * spacing[:, None] * _TO_RAS,
        stack_id=str(fields.get("StackID", "")),
        echo_time=milliseconds and milliseconds / 1000,
        contrast=tuple(str(fields.get(name)) for name in (*_CONTRAST, "Part")),
        order=(*(as_number(fields.get(name)) or 0 for name in _ORDER), index),
        scales=_scales(fields),
    )


def frames_in(dataset: Any, path: Path) -> Iterator[Frame]:
    """Yield the slices of a classic or an enhanced file. One without a place raises KeyError."""
    shared = _fields(dataset)
    for group in dataset.get("SharedFunctionalGroupsSequence") or ():
        shared |= _fields(group)
    own = [_fields(group) for group in dataset.get("PerFrameFunctionalGroupsSequence") or ()]
    for index, fields in enumerate(own or [{}]):
        yield _frame(path, index, (dataset.Columns, dataset.Rows), shared | fields)


def indexed_frame(file: File) -> Frame:
    """Return the slice of a classic file as far as its index tells, with no private field."""
    fields = {key: text.split("\\") for key, text in file.fields.items()}
    return _frame(file.path, 0, (int(file["Columns"]), int(file["Rows"])), fields)
