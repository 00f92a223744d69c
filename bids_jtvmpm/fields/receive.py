"""The receive sensitivity of each series, from calibration scans."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry.outline import DIM_TISSUE, bright
from ..geometry.registration import SKIPPED, Alignment, FixedImage
from ..geometry.volume import Volume
from ..planning.plan import ReceiveScan
from .placement import register_from

_SMOOTHING_MM = 12.0  # FWHM, for a human head
_MAX_MISMATCH = 1.5  # between the overall levels of two series' fields


@dataclass(frozen=True, eq=False)
class ReceiveField:
    """A series' sensitivity at each place in the head, in the world of the reference series.

    ``alignments`` are those of its calibration images, by coil. ``position_in_doubt`` says that
    their headers allow two positions, and that no registration chose between them.
    """

    gain: Volume
    alignments: dict[str, Alignment]
    position_in_doubt: bool = False


def _ratio(head: Volume, base: Volume, scale: float, source: Path) -> Volume:
    """Divide after smoothing, leaving out air, whose noise floor would pull the ratio to one."""
    base = head.with_data(base.resampled(head.grid))
    tissue = bright(base.data, DIM_TISSUE) & (head.data > 0)
    if not tissue.any():
        raise InputError(f"{source}: does not overlap the scan it is divided by. Check its header.")
    above = head.smoothed(_SMOOTHING_MM * scale, tissue).data
    below = base.smoothed(_SMOOTHING_MM * scale, tissue).data
    return head.with_data(above / np.where(tissue, below, 1)).filled(tissue)


def estimate_receive(
    scans: Sequence[ReceiveScan],
    images: Mapping[Path, Volume],
    starts: Mapping[Path, Sequence[np.ndarray]],
    motion: Sequence[Alignment],
    reference: FixedImage,
    align: bool,
    pool: Executor,
) -> list[ReceiveField]:
    """Return one field per series, given each series' scan and its motion from the reference.

    ``starts`` are the ``placements`` of each of the ``images``.
    """
    if not scans:
        return []
    # Unless registration knows better, a calibration scan is where its first series was.
    pairs = list(zip(scans, motion, strict=True))
    assumed = {path: moved.matrix for scan, moved in reversed(pairs) for path in scan.files()}
    wanted = [
        path
        for scan in dict.fromkeys(scans)
        for path in scan.files()
        if align and not scan.ready_made
    ]
    results = pool.map(lambda path: register_from(reference, images[path], starts[path]), wanted)
    found = dict(zip(wanted, results, strict=True))

    def is_registered(path: Path) -> bool:
        return path in found and found[path].registered

    def in_head(path: Path) -> Volume:
        """Return a calibration image in the world of the reference series."""
        by_headers = starts[path][0] @ assumed[path]
        return images[path].placed(found[path].matrix if is_registered(path) else by_headers)

    fields = []
    for scan, moved in pairs:
        gain = in_head(scan.image)
        if scan.ready_made:
            if not (gain.data > 0).any():
                raise InputError(f"{scan.image}: has no positive sensitivity. Compute it again.")
            gain = gain.filled(gain.data > 0)
            gain = gain.with_data(gain.data / _level(in_head(scans[0].image), reference))
        else:
            gain = _ratio(gain, in_head(scan.body or scans[0].image), reference.scale, scan.image)
        # The coil stays put, so a scan that serves several series meets each head elsewhere.
        gain = gain.placed(np.linalg.inv(assumed[scan.image]) @ moved.matrix)
        coils = zip(("head", "body"), scan.files(), strict=False)
        alignments = {coil: found.get(path, SKIPPED) for coil, path in coils}
        in_doubt = any(len(starts[path]) > 1 and not is_registered(path) for path in scan.files())
        fields.append(ReceiveField(gain, alignments, in_doubt))
    _check_levels(scans, fields, reference)
    return fields


def _check_levels(
    scans: Sequence[ReceiveScan], fields: Sequence[ReceiveField], reference: FixedImage
) -> None:
    """Refuse fields whose overall levels differ by more than a move of the head explains."""
    for scan, field in zip(scans, fields, strict=True):
        ratio = _level(field.gain, reference) / _level(fields[0].gain, reference)
        if not 1 / _MAX_MISMATCH < ratio < _MAX_MISMATCH:
            raise InputError(
                f"{scan.image}: gives {ratio:.2g} times the sensitivity of {scans[0].image.name}, "
                "which no head motion explains. Check their scaling and that head and body are not "
                "swapped, or leave all out with --bids-filter-file."
            )


def _level(gain: Volume, reference: FixedImage) -> float:
    """Return the median of a field within the head."""
    values = gain.extended_to(reference.core.grid)[reference.core.data]
    return float(np.median(values[values > 0])) if (values > 0).any() else 1.0
