"""Turn each kind of B1 scan into a raw transmit factor, and say where it can be trusted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry.outline import DIM_TISSUE, bright
from ..geometry.volume import Volume
from ..physics import b1_methods
from ..planning.plan import TransmitScan
from .transmit_images import TransmitImages
from .unwarping import find_unwarping

_MAX_SPREAD = 0.05  # of the five SE/STE estimates in a voxel


@dataclass(frozen=True, eq=False)
class RawField:
    """The unsmoothed factor, NaN where it was not measured, and the anatomy to register by.

    A ready-made map keeps the scale of its file.
    """

    factor: Volume
    anatomy: Volume | None
    details: dict[str, Any] = field(default_factory=dict)


def _spin_and_stimulated(scan: TransmitScan, read: TransmitImages) -> RawField:
    spin, stimulated = np.split(read.stack.astype(float), 2)
    anatomy = Volume(np.linalg.norm(spin, axis=0).astype(np.float32), read.header.grid)
    tissue = bright(anatomy.data, DIM_TISSUE)
    values, spread = b1_methods.spin_and_stimulated_echo(
        spin[:, tissue],
        stimulated[:, tissue],
        np.array(scan.flip_angles),
        scan.mixing_time,
        scan.assumed_t1,
    )
    factor = np.zeros(tissue.shape)
    factor[tissue] = np.where(spread <= _MAX_SPREAD, values, 0)
    details: dict[str, Any] = {"AssumedT1": scan.assumed_t1, "Unwarped": bool(scan.field_map)}
    if scan.field_map:
        unwarping = find_unwarping(scan.field_map, read, anatomy)
        share = unwarping.apply(factor > 0)
        factor = np.where((share > 0.5) & unwarping.usable, unwarping.apply(factor) / share, 0)
        anatomy = anatomy.with_data(unwarping.apply(anatomy.data))
        names = "NotUnwarped", "SignAsStated", "SignReversed"
        details["UnwarpingMatch"] = dict(zip(names, unwarping.matches, strict=True))
    return RawField(anatomy.with_data(np.where(factor > 0, factor, np.nan)), anatomy, details)


def raw_field(scan: TransmitScan, read: TransmitImages) -> RawField:
    """Compute the transmit factor on the scan's own grid."""
    with np.errstate(all="ignore"):
        if scan.kind == "TB1EPI":
            return _spin_and_stimulated(scan, read)
        images = read.stack
        grid = read.header.grid
        measured = (images > 0).all(0)
        match scan.kind:
            case "TB1AFI":
                factor = b1_methods.actual_flip_angle(
                    images[0], images[1], scan.tr_ratio, scan.flip_angles[0]
                )
            case "TB1DAM":
                factor = b1_methods.double_angle(images[0], images[1], scan.flip_angles[0])
            case "TB1TFL" if scan.scale:
                factor = images[0] / scan.scale
            case "TB1TFL":
                factor = b1_methods.turbo_flash(images[0], scan.flip_angles[0])
            case "TB1RFM":
                factor = b1_methods.rf_map(images[0], scan.flip_angles[0])
            case _:
                factor = images[0]
    anatomy = read.companion
    if anatomy and scan.kind != "TB1map":
        measured &= bright(anatomy.resampled(grid), DIM_TISSUE)
    return RawField(Volume(np.where(measured & (factor > 0), factor, np.nan), grid), anatomy)
