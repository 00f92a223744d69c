"""Bring images to one intensity scale, where their sidecars give the factors.

Philips stores each series with a scale of its own. dcm2niix writes either the floating-point
values, which compare, or the displayed ones: those times rescale slope times scale slope. Its
sidecars may be wrong about which, so the image's own header has the last word. On Siemens scanners
the operator can set a factor, which the importer states.
"""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...bids.json_files import as_flag, as_number
from ...bids.names import listed
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding
from ...images.reading import Storage, read_header, read_volume

_IS_FLOAT = "UsePhilipsFloatNotDisplayScaling"
_SLOPES = ("PhilipsRescaleSlope", "PhilipsScaleSlope")
IMAGE_SCALE = "ImageScaleFactor"
SCALE_KEYS = (_IS_FLOAT, *_SLOPES, IMAGE_SCALE)
_RWV_SLOPE = "PhilipsRWVSlope"
_RWV_MENDED = 20210317  # the first dcm2niix that keeps to floating-point values despite that slope
_TOLERANCE = 1e-4  # relative, between equal factors; sidecars give six digits
_ENOUGH_VALUES = 8  # distinct ones, which are not all multiples of a step by chance
_FACTOR_RANGE = (1e-20, 1e20)  # a product of the slopes beyond it counts as not given


def is_float_by_slope(slope: float, stated: Mapping[str, Any]) -> bool | None:
    """Tell which scale a NIfTI ``slope`` of the scanner's own integers is; None if it is neither.

    ``stated`` are the slopes in the sidecar.
    """

    def equals(other: float | None) -> bool:
        return other is not None and math.isclose(slope, other, rel_tol=10 * _TOLERANCE)

    rescale, scale, real_world = (as_number(stated.get(key)) for key in (*_SLOPES, _RWV_SLOPE))
    if not scale:
        return None
    return True if equals(1 / scale) else False if equals(rescale) or equals(real_world) else None


def _in_steps_of(plane: np.ndarray, step: float) -> bool:
    """Tell whether the lower values of a slice are whole multiples, as far as six digits tell."""
    multiples = np.unique(plane[plane > 0]) / step
    return len(multiples) > _ENOUGH_VALUES and np.allclose(multiples, multiples.round(), 1e-5, 0.01)


def _check_floats(scan: Scan) -> None:
    """Refuse floating-point numbers that show themselves to be displayed values after all."""
    rescale, scale = (scan.value(key) or 1 for key in _SLOPES)
    version = re.search(r"\d{8}", scan.text("ConversionSoftwareVersion"))
    is_displayed = bool(version and int(version[0]) < _RWV_MENDED and scan.has(_RWV_SLOPE))
    if not is_displayed and scan.name.get("echo") in (None, "1"):  # one echo stands for all
        # Where each slice has its own slopes, the sidecar gives those of one.
        stored = read_header(scan.path, scan.volume).as_stored(
            read_volume(scan.path, Storage(scan.volume)).data
        )
        is_displayed = any(
            _in_steps_of(plane, rescale) and not _in_steps_of(plane, 1 / scale)
            for axis in range(3)
            for plane in np.moveaxis(stored, axis, 0)[[0, -1]]
        )
    if is_displayed:
        raise InputError(
            f"{scan.path}: seems to hold Philips' displayed values, although {_IS_FLOAT} says "
            "otherwise. dcm2niix writes those if each slice has its own scale, and did so before "
            "2021 for real-world values. Convert the DICOM files with bids-jtvmpm-import. If you "
            f"know better, give this --metadata: {overriding([scan], {_IS_FLOAT: 1})}."
        )


def _is_float(scan: Scan) -> bool | None:
    """Tell whether an image holds floating-point values, not displayed ones; None if unknown."""
    stated = as_flag(scan.lookup(_IS_FLOAT)[0])
    by_user = any(_IS_FLOAT in layer.values for layer in scan.overrides)
    if by_user or not scan.has(_SLOPES[1]):
        return stated
    try:
        nifti = read_header(scan.path, scan.volume).nifti
    except InputError:  # it may be still to be fetched, and is refused before any fit
        return stated
    if nifti.get_data_dtype().kind == "f":
        if stated:
            _check_floats(scan)
        return stated
    slopes = {key: scan.value(key) for key in (*_SLOPES, _RWV_SLOPE)}
    by_slope = is_float_by_slope(nifti.get_slope_inter()[0] or 1, slopes)
    return stated if by_slope is None else by_slope


def _display_factor(scan: Scan) -> float | None:
    """Return displayed over floating-point value, if the sidecar gives it."""
    for key in (*_SLOPES, IMAGE_SCALE):
        if scan.has(key) and scan.value(key) is None:
            raise InputError(
                f"{scan.lookup(key)[1]}: {key} is {scan.text(key)!r:.60}, not one number with a "
                "decimal point. Correct the sidecar, or give the value with --metadata."
            )
    product = math.prod(scan.value(key) or 0 for key in _SLOPES)
    return product if _FACTOR_RANGE[0] < product < _FACTOR_RANGE[1] else None


def stored_value_of(displayed: float, scan: Scan) -> float | None:
    """Return what a displayed value became in a Philips image that holds floating-point values."""
    factor = _display_factor(scan)
    return displayed / factor if factor and _is_float(scan) else None


def _factors(scans: Sequence[Scan]) -> list[float]:
    """Return each image's values over the floating-point ones, up to a common factor."""
    slopes = [_display_factor(scan) for scan in scans]
    kinds = [_is_float(scan) for scan in scans]
    alike = all(math.isclose(slope or 0, slopes[0] or 0, rel_tol=_TOLERANCE) for slope in slopes)
    if alike and len(set(kinds)) == 1:
        return [1.0] * len(scans)
    any_displayed = False in kinds
    factors = []
    for scan, is_float, slope in zip(scans, kinds, slopes, strict=True):
        displayed = is_float is False
        lacks_kind = is_float is None and (slope or any_displayed)
        lacks_slope = displayed and not slope
        if lacks_kind or lacks_slope:
            raise InputError(
                f"{scan.path}: the Philips scaling differs between the images, and this one lacks "
                f"{_IS_FLOAT} or one of {' and '.join(_SLOPES)}. Convert all with dcm2niix -p y. "
                "If that was done, say so with this --metadata: "
                f"{overriding(scans, {_IS_FLOAT: 1})}. For displayed values, give 0 there, and "
                "both slopes."
            )
        factors.append(slope if displayed and slope else 1.0)
    return factors


def common_scales(scans: Sequence[Scan], notes: list[Finding]) -> dict[Path, float]:
    """Return the factor that brings each image to the scale of the first, and note any in use."""
    by_operator = [abs(scan.value(IMAGE_SCALE) or 1) for scan in scans]
    factors = np.multiply(_factors(scans), by_operator).tolist()
    scales = {}
    for scan, factor in zip(scans, factors, strict=True):
        same = math.isclose(factor, factors[0], rel_tol=_TOLERANCE)
        scales[scan.path] = 1.0 if same else factors[0] / factor
    if changed := {path: scale for path, scale in scales.items() if scale != 1}:
        values = ", ".join(dict.fromkeys(f"{scale:.4g}" for scale in changed.values()))
        notes.append(
            Finding(
                "note",
                "rescaled",
                f"Multiplied by {values} to the scale of {scans[0].path.name}: "
                f"{listed(list(changed))}.",
                f"They hold Philips' displayed values, or have another {IMAGE_SCALE}.",
            )
        )
    return scales
