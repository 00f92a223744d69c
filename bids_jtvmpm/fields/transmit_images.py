"""Read the images of one B1 measurement."""

from dataclasses import dataclass

import numpy as np

from ..geometry.volume import Volume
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


def read_transmit_images(scan: TransmitScan) -> TransmitImages:
    """Return the images of one B1 measurement."""
    headers, b0 = read_headers(scan.images, scan.storage), scan.field_map
    return TransmitImages(
        headers[0],
        read_stack(headers),
        read_volume(scan.companion) if scan.companion else None,
        read_volume(b0.image) if b0 else None,
        read_volume(b0.magnitude) if b0 else None,
        read_volume(b0.first_phase) if b0 and b0.first_phase else None,
    )
