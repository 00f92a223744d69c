"""Index DICOM files: whose they are, which series they form, and whether one is whole."""

import contextlib
import io
import logging
import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import pydicom
from pydicom import uid
from pydicom.datadict import tag_for_keyword
from pydicom.filereader import data_element_generator

from ...bids.json_files import as_number
from ...grouping import grouped
from ..headers import PERSON, VISIT

log = logging.getLogger(__name__)

# The fields that tell the images of a series apart.
_PLACE = ("InstanceNumber", "AcquisitionNumber", "EchoNumbers", "ImagePositionPatient", "ImageType")
_SIZES = ("Rows", "Columns", "BitsAllocated")
_BINARY = (*_SIZES, "BitsStored", "PixelRepresentation")
_FIELDS = (
    *PERSON, *VISIT, *_PLACE, *_BINARY, "SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID",
    "SeriesNumber", "SeriesDescription", "ProtocolName",
    "NumberOfFrames", "StudyDate", "ImageOrientationPatient", "PixelSpacing", "EchoTime",
    "RescaleSlope", "RescaleIntercept",
)  # fmt: skip
_KEYWORDS = {tag_for_keyword(keyword): keyword for keyword in _FIELDS}
_MR_IMAGES = (
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
)
_TRANSFER_SYNTAX = 0x00020010
_LAST_META = 0x0002FFFF  # the end of the file's meta information
_LAST_FIELD = 0x00281053  # RescaleSlope, the last tag that we read
_PREAMBLE = 128  # bytes before the mark
_MARK = b"DICM"
_START = 16384  # bytes; in classic files our fields end sooner
_INFLATED_START = 2**24  # bytes of a deflated file, which hold the fields of an enhanced one too
_PIXEL_DATA = b"\xe0\x7f\x10\x00"  # the tag, as a little-endian file stores it
_UNDEFINED_LENGTH = 0xFFFFFFFF  # the length of compressed pixels


class DamagedError(Exception):
    """A file that starts as DICOM, but cannot be read as far as its series."""


@dataclass(frozen=True, eq=False)
class File:
    """A DICOM file, with the text of the few fields by which we sort.

    ``plainly_whole`` says that it ends in uncompressed pixels of the right size.
    """

    path: Path
    fields: dict[str, str]
    plainly_whole: bool

    def __getitem__(self, keyword: str) -> str:
        return self.fields.get(keyword, "")

    @property
    def is_mr_image(self) -> bool:
        """False for the reports, raw data and screen shots that scanners send along."""
        return self["SOPClassUID"] in _MR_IMAGES

    @property
    def frames(self) -> int:
        """The number of slices that the file should hold."""
        return int(as_number(self["NumberOfFrames"]) or 1)


def _transfer_syntax(stream: BinaryIO) -> str:
    """Read the file's meta information, and return the UID of its encoding, or an empty text."""
    meta: Any = data_element_generator(stream, False, True, lambda tag, *_: int(tag) > _LAST_META)
    value = {int(element.tag): element.value for element in meta}.get(_TRANSFER_SYNTAX)
    return (value or b"").decode("latin-1").strip("\0 ")


def _read_fields(stream: BinaryIO, start: bytes, fields: dict[str, str]) -> None:
    """Fill ``fields`` from pydicom's raw elements, which is twice as fast as its dataset."""
    syntax = _transfer_syntax(stream)
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        fields["TransferSyntaxUID"] = syntax
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        stream = io.BytesIO(inflater.decompress(stream.read(), _INFLATED_START))
    implicit = syntax == uid.ImplicitVRLittleEndian if syntax else not start[4:6].isalpha()
    little = syntax != uid.ExplicitVRBigEndian
    element: Any
    for element in data_element_generator(stream, implicit, little):
        tag = int(element.tag)
        keyword = _KEYWORDS.get(tag)
        if keyword and element.value and len(element.value) == element.length:
            if keyword in _BINARY:
                fields[keyword] = str(int.from_bytes(element.value, "little" if little else "big"))
            else:
                fields[keyword] = element.value.decode("latin-1").strip("\0 ")
        if tag >= _LAST_FIELD:
            break


def _ends_in_pixels(stream: BinaryIO, fields: dict[str, str]) -> bool:
    """Tell whether a file ends in uncompressed pixels of the size that its header states."""
    try:
        size = math.prod(int(fields[key]) for key in _SIZES) // 8
        size *= int(fields.get("NumberOfFrames", 1))
        stream.seek(-size - 12, os.SEEK_END)  # 8 bytes that hold the tag, and 4 of length
    except (KeyError, ValueError, OSError):
        return False
    return _PIXEL_DATA in stream.read(8) and int.from_bytes(stream.read(4), "little") == size


def index_file(path: Path) -> File | None:
    """Read the start of a file; return None if it is not DICOM."""
    fields: dict[str, str] = {}
    with path.open("rb") as stream:
        start = stream.read(_START)
        marked = start.startswith(_MARK, _PREAMBLE)
        if not marked and start[:2] not in (b"\2\0", b"\x08\0"):  # old files have no preamble
            return None
        # pydicom asks for the position at each element, which in a real file is a system call.
        for source in (io.BytesIO(start), stream):
            source.seek(_PREAMBLE + len(_MARK) if marked else 0)
            with contextlib.suppress(Exception):  # what was read so far may still tell the series
                _read_fields(source, start, fields)
            if "BitsAllocated" in fields:
                break
        whole = _ends_in_pixels(stream, fields)
    if "SeriesInstanceUID" in fields and ("SeriesNumber" in fields or "InstanceNumber" in fields):
        return File(path, fields, whole)
    if marked and path.name.upper() != "DICOMDIR":
        raise DamagedError
    return None


def _pixels(path: Path) -> bytes | None:
    """Return the stored pixels of a file, or None if they are cut short."""
    try:
        dataset = pydicom.dcmread(path, force=True)
        element: Any = dataset.get_item("PixelData")
        whole = element.length in (len(element.value), _UNDEFINED_LENGTH)
    except Exception:  # a damaged file can make pydicom raise anything
        return None
    return bytes(element.value) if whole else None


def truncated(files: Sequence[File]) -> list[File]:
    """Return the files that end early. dcm2niix would take some of their header for pixels."""
    return [file for file in files if not file.plainly_whole and _pixels(file.path) is None]


def without_duplicates(files: Sequence[File]) -> tuple[list[File], list[str]]:
    """Return one file for each image of a series, and the faults of copies that differ."""
    kept = []
    copies = []
    faults = []
    files = sorted(files, key=lambda file: file["SeriesInstanceUID"])
    for twins in grouped(files, lambda file: tuple(file[keyword] for keyword in _PLACE)):
        if len(twins) == 1:
            kept += twins
            continue
        versions = grouped(twins, lambda file: _pixels(file.path))
        versions = [same for same in versions if not truncated(same[:1])] or [twins]
        distinct = [same[0] for same in versions]
        if len({file["SOPInstanceUID"] for file in distinct}) < len(distinct):
            faults.append(
                f"{distinct[0].path} and {distinct[1].path} are one image with different pixels"
            )
        kept += distinct
        copies += [(file.path, distinct[0].path) for file in twins if file not in distinct]
    if copies:
        more = f", and so are {len(copies) - 1} more of this series" if len(copies) > 1 else ""
        copy, original = copies[0]
        log.warning("%s is a duplicate of %s. It is left%s.", copy, original, more)
    return kept, faults
