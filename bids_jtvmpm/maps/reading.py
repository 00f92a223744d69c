"""Read every image of a planned acquisition, once."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..fields.transmit_images import TransmitImages, read_transmit_images
from ..findings import Finding
from ..geometry.volume import Volume
from ..images.magnitudes import read_magnitudes
from ..images.masks import read_brain_mask
from ..images.reading import Header, Storage, narrowest_type, read_headers
from ..planning.plan import Acquisition


@dataclass(frozen=True, eq=False)
class Images:
    """Per series a header and (E, Z, Y, X) echoes; the calibration scans; the user's mask.

    Echoes that were stored as 16-bit integers stay so. The mask lies on the grid of the first
    series, which is that of the maps.
    """

    headers: list[Header]
    echoes: list[np.ndarray]
    transmit: TransmitImages | None
    receive: dict[Path, Volume]
    mask: np.ndarray | None
    mt_transmit: TransmitImages | None = None
    notes: tuple[Finding, ...] = ()


def _read_echoes(headers: list[Header], notes: list[Finding], threads: int) -> np.ndarray:
    stack = read_magnitudes(headers, notes, threads, narrowest_type(headers))
    for header, echo in zip(headers, stack, strict=True):
        if not any(plane.max() > 0 for plane in echo):
            raise InputError(f"{header.path}: has no positive voxel. Give magnitude images.")
    return stack


def _read_receive(path: Path, storage: Storage | None, notes: list[Finding]) -> Volume:
    headers = read_headers([path], [storage or Storage()])
    return Volume(read_magnitudes(headers, notes)[0], headers[0].grid)


def read_acquisition(plan: Acquisition, threads: int) -> Images:
    """Return all the images that a plan names."""
    headers = [read_headers(series.images, series.storage) for series in plan.series]
    notes: list[Finding] = []
    return Images(
        [own[0] for own in headers],
        [_read_echoes(own, notes, threads) for own in headers],
        read_transmit_images(plan.transmit, notes) if plan.transmit else None,
        {
            path: _read_receive(path, storage, notes)
            for scan in plan.receive
            for path, storage in itertools.zip_longest(scan.files(), scan.storage)
        },
        read_brain_mask(plan.mask, headers[0][0].grid) if plan.mask else None,
        read_transmit_images(plan.mt_transmit, notes) if plan.mt_transmit else None,
        tuple(notes),
    )
