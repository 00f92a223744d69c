"""Check the images of a planned acquisition by their headers."""

import collections
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, Problems
from ..findings import Finding
from ..images.reading import Header, narrowest_type, read_header, read_headers
from .plan import Acquisition


class Voxels(NamedTuple):
    """The size of an acquisition's images, from which its memory is estimated."""

    grids: list[int]  # voxels in the grid of each series
    total: int  # voxels in all images together
    itemsize: int  # bytes that one voxel of an echo takes when it is read


def _planned_volumes(acquisition: Acquisition) -> collections.Counter[Path]:
    """Count the volumes that the sidecars describe in each 4D file."""
    return collections.Counter(
        part
        for series in acquisition.series
        for path, storage in zip(series.images, series.storage, strict=False)
        for part in (path, storage.imaginary)
        if part and storage.volume is not None
    )


def _headers(acquisition: Acquisition) -> dict[Path, Header]:
    """Return the header of every file, and refuse 4D files that disagree with their sidecars."""
    problems = Problems()
    volumes = _planned_volumes(acquisition)
    headers = {}
    for path in acquisition.files():
        with problems.collect():
            headers[path] = read_header(path, 0 if path in volumes else None)
            if path in volumes and headers[path].volumes != volumes[path]:
                raise InputError(
                    f"{path}: holds {headers[path].volumes} volume(s), and its metadata list "
                    f"{volumes[path]}. Give one value per volume with --metadata."
                )
    problems.raise_any()
    return headers


def check_images(acquisition: Acquisition) -> Voxels:
    """Refuse images that cannot be fitted together, and count their voxels."""
    headers = _headers(acquisition)
    # The images of each stack must share one grid.
    stacks = [(series.images, series.storage) for series in acquisition.series]
    stacks += [(scan.images, scan.storage) for scan in acquisition.transmit_scans]
    for scan in acquisition.transmit_scans:
        if scan.field_map and scan.field_map.first_phase:
            phases = (scan.field_map.image, scan.field_map.first_phase)
            stacks.append((phases, ()))
    problems = Problems()
    for images, storage in stacks:
        with problems.collect():
            read_headers(images, storage)
    problems.raise_any()

    imaginary = {storage.imaginary for series in acquisition.series for storage in series.storage}
    magnitudes = [header for path, header in headers.items() if path not in imaginary]
    types = [
        narrowest_type(read_headers(series.images, series.storage)) for series in acquisition.series
    ]
    return Voxels(
        grids=[headers[series.images[0]].grid.size for series in acquisition.series],
        total=sum(header.grid.size * header.volumes for header in magnitudes),
        itemsize=max(dtype.itemsize for dtype in types),
    )


def _first_of(headers: list[Header]) -> str:
    """Name the first file for a message, and count the others."""
    name = headers[0].path.name
    return name if len(headers) == 1 else f"{name} and {len(headers) - 1} more"


def header_remarks(acquisition: Acquisition) -> tuple[Finding, ...]:
    """Return findings on the images that do not state where they lie, or state it twice."""
    headers = list(_headers(acquisition).values())
    findings = []
    if unoriented := [header for header in headers if not header.oriented]:
        text = (
            f"qform_code and sform_code are both 0 in {_first_of(unoriented)}, so left and right "
            "are unknown."
        )
        if len(unoriented) < len(headers):
            text += " They may be mirrored against the other images."
        findings.append(
            Finding(
                "warn",
                "no_orientation",
                text,
                "The images passed through a format or a tool that drops their orientation.",
                "Convert them again from DICOM. Until then, draw no conclusion about sides.",
            )
        )
    if moved := [header for header in headers if header.has_two_geometries]:
        findings.append(
            Finding(
                "note",
                "two_geometries",
                f"The sform and the qform differ in {_first_of(moved)}. The sform is followed, and "
                "the outputs state it in both.",
                "The images were reoriented, as SPM does it.",
                "Tools based on ITK may show these inputs elsewhere than the maps.",
            )
        )
    return tuple(findings)
