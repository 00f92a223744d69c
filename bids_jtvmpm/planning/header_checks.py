"""Check the images of a planned acquisition by their headers."""

import collections
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, Problems
from ..findings import Finding
from ..images.reading import Header, narrowest_type, read_header, read_headers
from .plan import Acquisition


class Voxels(NamedTuple):
    """The number of voxels in each series' grid and in all images, and the bytes of an echo's."""

    grids: list[int]
    total: int
    itemsize: int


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
    problems, headers, volumes = Problems(), {}, _planned_volumes(acquisition)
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
    problems, headers = Problems(), _headers(acquisition)
    stacks = [(series.images, series.storage) for series in acquisition.series]
    stacks += [(scan.images, scan.storage) for scan in acquisition.transmit_scans]
    fields = [scan.field_map for scan in acquisition.transmit_scans]
    stacks += [((b0.image, b0.first_phase), ()) for b0 in fields if b0 and b0.first_phase]
    for images, storage in stacks:
        with problems.collect():
            read_headers(images, storage)
    problems.raise_any()
    parts = {storage.imaginary for series in acquisition.series for storage in series.storage}
    return Voxels(
        [headers[series.images[0]].grid.size for series in acquisition.series],
        sum(one.grid.size * one.volumes for path, one in headers.items() if path not in parts),
        max(narrowest_type(read_headers(s.images, s.storage)).itemsize for s in acquisition.series),
    )


def _first_of(headers: list[Header]) -> str:
    return headers[0].path.name + f" and {len(headers) - 1} more" * (len(headers) > 1)


def header_remarks(acquisition: Acquisition) -> tuple[Finding, ...]:
    """Say which images do not state where they lie, or state it twice."""
    headers, remarks = list(_headers(acquisition).values()), []
    if lost := [header for header in headers if not header.oriented]:
        remarks.append(
            Finding(
                "warn",
                "no_orientation",
                f"qform_code and sform_code are both 0 in {_first_of(lost)}, so left and right are "
                "unknown." + " They may be mirrored against the other images." * (lost != headers),
                "The images passed through a format or a tool that drops their orientation.",
                "Convert them again from DICOM. Until then, draw no conclusion about sides.",
            )
        )
    if moved := [header for header in headers if header.has_two_geometries]:
        remarks.append(
            Finding(
                "note",
                "two_geometries",
                f"The sform and the qform differ in {_first_of(moved)}. The sform is followed, and "
                "the outputs state it in both.",
                "The images were reoriented, as SPM does it.",
                "Tools based on ITK may show these inputs elsewhere than the maps.",
            )
        )
    return tuple(remarks)
