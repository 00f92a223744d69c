"""The header fields that we read, under BIDS names and units, and those that we publish."""

import re
from collections.abc import Mapping
from typing import Any

from ..bids.json_files import as_flag, as_number, scalar

Header = dict[str, Any]

# The fields by the type of their values: positive numbers, any numbers, flags, lists and texts.
_POSITIVE = (
    "EchoTime", "EchoTime1", "EchoTime2", "RepetitionTimeExcitation", "InversionTime", "FlipAngle",
    "MixingTime", "TotalReadoutTime", "MagneticFieldStrength", "PixelBandwidth", "SeriesNumber",
    "NumberOfAverages", "ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane",
    "PartialFourier", "SliceThickness", "TxRefAmp", "SpoilingGradientMoment",
    "SpoilingGradientDuration", "PhilipsScaleSlope", "PhilipsRescaleSlope", "PhilipsRWVSlope",
    "EchoNumber", "AcquisitionNumber",
)  # fmt: skip
_SIGNED = (
    "SpoilingRFPhaseIncrement", "PhilipsRescaleIntercept", "PhilipsRWVIntercept",
    "UsePhilipsFloatNotDisplayScaling",
)  # fmt: skip
_FLAGS = ("MTState", "SpoilingState", "NonlinearGradientCorrection")
_LISTS = ("ImageType", "ImageTypeText", "B0FieldIdentifier", "B0FieldSource")
_TEXTS = (
    "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "ScanningSequence", "ScanOptions",
    "SequenceVariant", "SequenceName", "PulseSequenceName", "PulseSequenceType", "Units",
    "PulseSequenceDetails", "ReceiveCoilName", "ReceiveCoilActiveElements", "CoilString",
    "CoilCombinationMethod", "ConversionSoftware", "ConversionSoftwareVersion",
)  # fmt: skip
CHOICES = {
    "MRAcquisitionType": ("2D", "3D"),
    "PhaseEncodingDirection": ("i", "j", "k", "i-", "j-", "k-"),
    "SpoilingType": ("RF", "GRADIENT", "COMBINED"),
}
# A list of what may pass, not of what may not: vendors keep inventing places for names.
PUBLISHED = (*_TEXTS, *CHOICES, *_LISTS, *_FLAGS, *_POSITIVE, *_SIGNED)
PERSON = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
VISIT = ("StudyInstanceUID", "DeviceSerialNumber")
# The operator types the first three, so they too may hold a name.
_PRIVATE = ("SeriesDescription", "ProtocolName", "ImageComments", "SOPInstanceUID", *PERSON, *VISIT)
_CLOCK = re.compile(r"(\d\d?):(\d\d?):(\d\d?(?:\.\d*)?)", re.ASCII)
_LONGEST_TEXT = 200  # characters that are kept of a field
_LARGEST_INTEGER = 1e15  # whole numbers below this are written without a decimal point


def printable(text: object) -> str:
    """Return text with its control characters spelt out, so that a terminal obeys none."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def _text(value: Any) -> str:
    """Return a value as printable text, with DICOM's backslash between the items of a list."""
    parts = value if isinstance(value, list) else [value]
    words = (str(part).strip("\0 \t\r\n") for part in parts if isinstance(part, str | int | float))
    return printable("\\".join(words))[:_LONGEST_TEXT]


def _seconds(value: Any) -> float | None:
    """Return the seconds since midnight of a time, which is given as HH:MM:SS or as a number."""
    if clock := _CLOCK.fullmatch(str(scalar(value))):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    return as_number(value)


def checked(raw: Mapping[str, Any]) -> Header:
    """Return the known fields of a BIDS-like sidecar, typed. One that makes no sense is absent.

    ``AcquisitionTime`` becomes seconds since midnight.
    """
    raw = {"RepetitionTimeExcitation": raw.get("RepetitionTime"), **raw}
    header: Header = {key: as_number(raw.get(key)) for key in _SIGNED}
    for key in _POSITIVE:
        number = as_number(raw.get(key)) or 0.0
        if number > 0:
            is_integer = number.is_integer() and number < _LARGEST_INTEGER
            header[key] = int(number) if is_integer else number
    header |= {key: as_flag(raw.get(key)) for key in _FLAGS}
    header |= {key: _text(raw.get(key)) or None for key in (*_TEXTS, *_PRIVATE)}
    for key, allowed in CHOICES.items():
        text = _text(raw.get(key))
        if text in allowed:
            header[key] = text
    for key in _LISTS:
        if text := _text(raw.get(key)):
            header[key] = text.split("\\")
    header["AcquisitionTime"] = _seconds(raw.get("AcquisitionTime"))
    if "SP" in _text(raw.get("SequenceVariant")).split("\\"):
        header["SpoilingState"] = True  # Siemens XA says NONE in the newer tag, even for FLASH
    return {key: value for key, value in header.items() if value is not None}
