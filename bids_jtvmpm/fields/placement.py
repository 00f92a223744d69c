"""Where a calibration scan lies, if the series were reoriented and it was not.

Tools such as SPM reorient an image in its sform, and leave the scanner's geometry in its qform.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.grid import IDENTITY, transform_points
from ..geometry.registration import Alignment, FixedImage, register
from ..geometry.volume import Volume
from ..images.reading import SCANNER_CODE, Header

_APART_MM = 5.0  # on average; less is a coregistration, and changes B1 by under 2 %


def placements(scan: Header, reference: Header) -> list[np.ndarray]:
    """Return the ways in which a scan may lie, the likelier one first.

    Each is a (4, 4) matrix from the reference's millimetres to the scan's. The identity follows the
    sforms. A second one follows the qforms, where these tell a clearly different story.
    """
    by_qforms = scan.reorientation @ np.linalg.inv(reference.reorientation)
    corners = transform_points(reference.grid.affine, reference.grid.corners())
    points = (corners + corners.mean(0)) / 2  # about where the head ends
    if np.linalg.norm(transform_points(by_qforms, points) - points, axis=1).mean() < _APART_MM:
        return [IDENTITY]
    # A tool that makes a map from reoriented images does not call its qform the scanner's.
    as_scanned = scan.nifti["qform_code"] == SCANNER_CODE and not scan.has_two_geometries
    # A reference that calls its sform the scanner's may have a wrong qform instead.
    reoriented = reference.nifti["sform_code"] != SCANNER_CODE
    return [by_qforms, IDENTITY] if as_scanned and reoriented else [IDENTITY, by_qforms]


def register_from(reference: FixedImage, image: Volume, starts: Sequence[np.ndarray]) -> Alignment:
    """Register from each of the ``placements`` in turn. If none succeeds, the first one stands."""
    for start in starts:
        found = register(reference, image.placed(start))
        if found.registered:
            return Alignment(
                start @ found.matrix, found.status, found.shift_mm, found.rotation_degrees
            )
    return Alignment(starts[0], found.status)
