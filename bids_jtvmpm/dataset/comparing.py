"""Compare all that must be equal across the series of an acquisition, by their sidecars."""

import dataclasses
import statistics
from collections.abc import Sequence

from .plan import EchoSeries
from .session import Session
from .sidecars import Scan

# The power of each key to which the noise SD is proportional, at a given signal.
_NOISE_POWERS = {
    "PixelBandwidth": 0.5,
    "NumberOfAverages": -0.5,
    "ParallelReductionFactorInPlane": 0.5,
    "ParallelReductionFactorOutOfPlane": 0.5,
    "ParallelReductionOutOfPlane": 0.5,  # dcm2niix's older spelling
}
# These change the noise too, by an amount that depends on the reconstruction.
_NOISE_KEYS = (
    "PartialFourier",
    "PartialFourierDirection",
    "PhaseResolution",
    "SliceResolution",
    "PercentSampling",
    "PhaseOversampling",
    "SliceOversampling",
    "ParallelAcquisitionTechnique",
    "CompressedSensingFactor",
    "MultibandAccelerationFactor",
    "MRAcquisitionType",
)


def _stated(scan: Scan, key: str) -> float | str:
    """Return a value such that spellings of one number, or of one word, are equal."""
    number = scan.value(key)
    return scan.text(key).lower() if number is None else float(f"{number:.4g}")


def _noise_factor(own: Sequence[Scan], reference: Sequence[Scan]) -> float | None:
    factor = 1.0
    for key in (*_NOISE_POWERS, *_NOISE_KEYS):
        ours, theirs = ([_stated(scan, key) for scan in scans] for scans in (own, reference))
        if set(ours) == set(theirs):
            continue
        numbers = [value for value in ours + theirs if isinstance(value, float) and value > 0]
        if key not in _NOISE_POWERS or len(numbers) < len(ours + theirs):
            return None
        ratio = statistics.fmean(numbers[: len(ours)]) / statistics.fmean(numbers[len(ours) :])
        factor *= ratio ** _NOISE_POWERS[key]
    return factor


def compare_series(series: Sequence[EchoSeries], session: Session) -> tuple[EchoSeries, ...]:
    """Return the series with what their sidecars say of their noise."""
    own = [session.of(one) for one in series]
    return tuple(
        dataclasses.replace(one, noise_factor=_noise_factor(echoes, own[0]))
        for one, echoes in zip(series, own, strict=True)
    )
