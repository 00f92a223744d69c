"""Read magnitude images, whose integers may have overflowed on their way from the scanner."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..bids.names import listed
from ..findings import Finding
from .reading import Header, read_stack, unit_of

_SIGNED_TOP, _SPAN = 2**15 - 1, 2**16
_RINGING = 0.25  # of the highest value; no interpolation undershoots so far
_FEW = 10  # voxels
_TOPS = (2**8 - 1, 2**12 - 1, 2**16 - 1)  # of the unsigned types that scanners use
_LAST_BIN, _LAST_BINS, _DARK = 0.005, 0.05, 0.1  # of such a range


def _starts_over(image: np.ndarray, highest: float, unit: float) -> bool:
    """Tell whether the values rise to the top of an unsigned type, and go on from 0 next door.

    An image that was only scaled to that top has ever fewer voxels near it.
    """
    if not any(0 <= top - round(highest / unit) < _LAST_BIN * top for top in _TOPS):
        return False
    last = image > (1 - _LAST_BIN) * highest
    expected = np.count_nonzero(image > (1 - _LAST_BINS) * highest) * _LAST_BIN / _LAST_BINS
    if not max(expected / 3, _FEW) < np.count_nonzero(last) < 3 * expected:
        return False
    return bool((ndimage.minimum_filter(image, 3)[last] < _DARK * highest).mean() > 0.8)


def _leaps_below_zero(stored: np.ndarray) -> bool:
    """Tell whether neighbours change sign by a leap from the top. A real part passes through 0."""
    steps = [np.diff(stored, axis=k)[np.diff(stored < 0, axis=k)] for k in range(3)]
    sizes = np.abs(np.concatenate(steps)) / _SPAN
    return bool(np.sum(sizes > 0.5) > np.sum(sizes < _DARK))


def _fault(image: np.ndarray, unit: float) -> str | None:
    """Return ``wrapped``, ``negative`` or ``overflow``. ``unit`` is the value of a stored 1."""
    lowest, highest = float(image.min()), float(image.max())
    if lowest >= -_RINGING * highest:
        return "overflow" if _starts_over(image, highest, unit) else None
    stored = image[image < 0] / unit
    if np.all(stored == stored[0]) and len(stored) > _FEW:
        return None  # a mark for missing data
    is_int16 = stored.min() > -_SIGNED_TOP - 1.5 and highest / unit < _SIGNED_TOP + 0.5
    is_int16 = is_int16 and np.allclose(stored, stored.round(), rtol=0, atol=0.05)
    if is_int16 and _leaps_below_zero(image / unit):
        return "wrapped"
    return "negative" if np.count_nonzero(stored * unit < -_RINGING * highest) > _FEW else None


def _findings(faults: dict[str | None, list[Path]]) -> list[Finding]:
    findings = []
    if paths := faults.get("wrapped"):
        text = f"Values above {_SIGNED_TOP} had turned negative, and are restored: {listed(paths)}."
        findings.append(Finding("note", "overflow", text))
    for fault, text, cause in (
        ("negative", "Large negative values count as missing", "They are no magnitudes, or"),
        ("overflow", "The brightest voxels start over from 0", "Their highest bits were cut, as"),
    ):
        if paths := faults.get(fault):
            findings.append(
                Finding(
                    "warn",
                    "overflow",
                    f"{text} in {listed(paths)}.",
                    f"{cause} their integers overflowed in the export or the conversion.",
                    "Do not use the maps where these images are brightest. Convert their DICOM "
                    "files with bids-jtvmpm-import.",
                )
            )
    return findings


def read_magnitudes(
    headers: Sequence[Header], notes: list[Finding], threads: int = 1, dtype: object = np.float32
) -> np.ndarray:
    """As ``read_stack``. An overflow is undone where that is certain, and is added to ``notes``."""
    stack = read_stack(headers, threads, dtype)
    kinds = [_fault(image, unit_of(header)) for image, header in zip(stack, headers, strict=True)]
    if "wrapped" in kinds:  # then so has an echo in which all tissue is negative
        kinds = ["wrapped" if kind == "negative" else kind for kind in kinds]
    if "wrapped" in kinds and stack.dtype == np.int16:
        for image, kind in zip(stack, kinds, strict=True):
            if kind != "wrapped":
                image.clip(0, out=image)
        stack = stack.view(np.uint16)
    faults: dict[str | None, list[Path]] = {}
    for image, header, kind in zip(stack, headers, kinds, strict=True):
        faults.setdefault(kind, []).append(header.path)
        if kind == "wrapped" and stack.dtype.kind == "f":
            image[image < 0] += _SPAN * unit_of(header)
    notes += _findings(faults)
    return stack
