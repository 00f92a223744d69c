"""Decide whether the air can be believed, and so whether the number of channels is known.

Dark tissue that is taken for air would give a large L, and a correction for a floor that is not
there. So every doubt ends in "not known", and then nothing is corrected.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.bessel import MAX_CHANNELS
from .air import Air

_PLAIN, _POSSIBLE = 0.4, 0.9  # darkness of air that needs no second witness, and that does
_AGREE = 1.4  # between the L of series that were reconstructed alike
# An estimate below this is that of one channel. Variances across voxels, as in a single echo,
# are lowered further by any filter or interpolation.
_SINGLE, _SINGLE_ACROSS_VOXELS = 1.15, 1.8
# σ in air over σ in tissue. Below, the scanner has suppressed the air. Above, the "air" is
# tissue, whose magnitudes vary √2 times as much. Spatial differences only bound σ in tissue.
_SUPPRESSED, _SUPPRESSED_BY_BOUND, _TISSUE = 0.45, 0.12, 1.25


@dataclass(frozen=True, eq=False)
class Channels:
    """L, or None; where it comes from, or why it is not known; and the air that it rests on."""

    count: float | None
    source: str
    air: Air | None = None


def _doubt(air: Air | None, in_tissue: np.ndarray, exact: bool) -> str | None:
    """Return why this is no air to believe; ``in_tissue`` is σ's lowest decile and median."""
    if (
        air is None
        or air.darkness > (_POSSIBLE if exact else _PLAIN)
        or air.channels > MAX_CHANNELS
    ):
        return "no air is in view, or it is masked"
    if air.sigma < (_SUPPRESSED if exact else _SUPPRESSED_BY_BOUND) * in_tissue[0]:
        return "the scanner has suppressed the noise in air"
    if air.channels > 1.5 and air.sigma > _TISSUE * in_tissue[1] and air.darkness > 0.1:
        return "the darkest voxels vary as tissue does"
    return None


def _rounded(count: float, exact: bool) -> float:
    return float(f"{count:.3g}") if count > (_SINGLE if exact else _SINGLE_ACROSS_VOXELS) else 1.0


def count_channels(
    airs: Sequence[Air | None], in_tissue: Sequence[np.ndarray], exact: Sequence[bool]
) -> list[Channels]:
    """Return L for each series, the reference first: one value for all that agree.

    ``exact`` tells where σ in tissue comes from several echoes, and so is more than a bound.
    """
    doubts = list(map(_doubt, airs, in_tissue, exact))
    believed = [air for air, doubt in zip(airs, doubts, strict=True) if air and not doubt]
    if doubts[0]:  # CSF is dark in T1w, but not in the reference
        return [Channels(None, doubts[0])] * len(airs)
    counts = np.array([max(air.channels, 1) for air in believed])
    plain = [air.darkness < _PLAIN for air in believed]
    if counts.max() < _AGREE * counts.min() and (plain[0] or len(believed) > 1 or counts[0] < 1.5):
        shared = _rounded(float(counts.mean()), exact[0])
        return [
            Channels(shared, "air", None if d else a) for a, d in zip(airs, doubts, strict=True)
        ]
    if all(plain) and not any(doubts):  # reconstructed differently
        return [Channels(_rounded(air.channels, exact[0]), "air", air) for air in believed]
    return [Channels(None, "the darkest voxels may be tissue")] * len(airs)
