"""Tell images that were denoised before the fit, whose σ is no longer that of the scanner."""

from collections.abc import Iterator

from ...bids.json_files import JsonObject
from ...findings import Finding
from ...noise.components import MIN_ECHOES
from ...noise.model import Noise
from ...planning.plan import Acquisition

# Local PCA leaves a twentieth of σ, and no floor in the air that this σ would explain. A few real
# scans are as clean, so this only softens the checks that rest on σ.
_UNNATURAL_SNR = 150


def _named_denoised(plan: Acquisition) -> bool:
    return any(series.denoised for series in plan.series)


def may_be_denoised(plan: Acquisition, noise: Noise, metrics: JsonObject) -> bool:
    """Tell whether the names or sidecars say so, or the echoes show almost no noise."""
    multi_echo = len(plan.series[0].images) >= MIN_ECHOES
    floor_unknown = noise.measured_channels is None
    too_clean = multi_echo and floor_unknown and metrics.get("snr", 0) > _UNNATURAL_SNR
    return too_clean or _named_denoised(plan)


def denoising_findings(plan: Acquisition) -> Iterator[Finding]:
    """Yield a note on what denoised images cannot show."""
    if _named_denoised(plan):
        text = (
            "The images were denoised, so the standard errors are too small, and another gain "
            "of a series cannot be told for sure."
        )
        yield Finding("note", "denoised", text)
