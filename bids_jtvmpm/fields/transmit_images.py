"""Read the images of one B1 measurement."""

from dataclasses import dataclass

import numpy as np

from ..findings import Finding
from ..geometry.volume import Volume
from ..images.magnitudes import read_magnitudes
from ..images.reading import Header, read_headers, read_stack, read_volume
from ..planning.plan import TransmitScan


@dataclass(frozen=True, eq=False)
class TransmitImages:
    """The (N, Z, Y, X) ``stack`` of a B1 scan, in its plan's order, and the images beside it."""

    header: Header
    stack: np.ndarray
    companion: Volume | None
    b0: Volume | None
    b0_magnitude: Volume | None
    b0_first_phase: Volume | None = None


def read_transmit_images(scan: TransmitScan, notes: list[Finding] | None = None) -> TransmitImages:
    """Return the images of one B1 measurement, and add to ``notes`` if they have overflowed."""
    headers, b0 = read_headers(scan.images, scan.storage), scan.field_map
    is_map = len(headers) == 1  # and not the magnitudes from which one is computed
    return TransmitImages(
        headers[0],
        read_stack(headers) if is_map else read_magnitudes(headers, [] if notes is None else notes),
        read_volume(scan.companion) if scan.companion else None,
        read_volume(b0.image) if b0 else None,
        read_volume(b0.magnitude) if b0 else None,
        read_volume(b0.first_phase) if b0 and b0.first_phase else None,
    )
