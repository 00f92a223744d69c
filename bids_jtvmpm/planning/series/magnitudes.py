"""Find the magnitude images in the files: plain ones, volumes of 4D files, and complex pairs."""

import contextlib
import dataclasses
from collections.abc import Hashable

from ...bids.filters import SERIES_SUFFIXES
from ...bids.sidecars import PER_VOLUME, Scan
from ...errors import InputError
from .echoes import MAX_ECHOES


def without_part(scan: Scan) -> Hashable:
    """Return what the parts of one complex image share."""
    name = scan.name
    entities = tuple((key, name.get(key)) for key in name.entities if key != "part")
    return name.suffix, name.stray, entities


def _volumes(scan: Scan) -> list[Scan]:
    """Return one scan per volume if the metadata list several values, else the scan itself."""
    with contextlib.suppress(InputError):  # reported later, with all the other problems
        values = [
            scan.lookup(key)[0] for key, entity in PER_VOLUME.items() if not scan.name.get(entity)
        ]
        counts = {len(value) for value in values if isinstance(value, list) and len(value) > 1}
        if len(counts) == 1:
            count = min(counts.pop(), MAX_ECHOES + 1)  # enough to be refused
            return [dataclasses.replace(scan, volume=volume) for volume in range(count)]
    return [scan]


def magnitudes(scans: list[Scan]) -> list[Scan]:
    """Return the magnitudes. Real and imaginary parts of a series stand in where there is none."""
    files = [scan for scan in scans if scan.name.get("part") in (None, "mag")]
    with_magnitude = {without_part(scan) for scan in files}
    imaginary = {without_part(scan): scan.path for scan in scans if scan.name.get("part") == "imag"}
    for scan in scans:
        if scan.name.get("part") == "real" and scan.name.suffix in SERIES_SUFFIXES:
            image = without_part(scan)
            if image in imaginary and image not in with_magnitude:
                files.append(dataclasses.replace(scan, imaginary=imaginary[image]))
    volumes = []
    for scan in files:
        if scan.name.suffix in SERIES_SUFFIXES:
            volumes += _volumes(scan)
        else:
            volumes.append(scan)
    return volumes
