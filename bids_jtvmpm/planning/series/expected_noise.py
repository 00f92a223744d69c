"""What the sidecars say of a series' noise, alone and against another's."""

import re
import statistics
from collections.abc import Sequence

from ...bids.json_files import as_flag
from ...bids.sidecars import Scan

# At a given signal, σ is proportional to each key's value raised to this exponent.
_NOISE_EXPONENTS = {
    "PixelBandwidth": 0.5,
    "NumberOfAverages": -0.5,
    "ParallelReductionFactorInPlane": 0.5,
    "ParallelReductionFactorOutOfPlane": 0.5,
    "ParallelReductionOutOfPlane": 0.5,  # dcm2niix's older spelling
}
# These change the noise too, by an amount that depends on the reconstruction.
_KEYS_WITHOUT_FORMULA = (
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
)
NOISE_KEYS = (*_NOISE_EXPONENTS, *_KEYS_WITHOUT_FORMULA)
# BIDS suggests "rSOS", and dcm2niix writes "Sum of Squares".
_SUM_OF_SQUARES = re.compile(r"sum[\W_]*of[\W_]*squares?|\b(r?sos|rss|rssq|ssq)\b", re.IGNORECASE)
# In a desc or rec entity, or in ImageTypeText as Siemens marks its Deep Resolve.
_DENOISED = re.compile(r"denois|pca|nordic|nlm|^dr[bg]$", re.IGNORECASE)


def is_denoised(scan: Scan) -> bool:
    """Tell whether the name or the sidecars say that noise was taken out of the image."""
    words = [scan.name.get("desc"), scan.name.get("rec"), *scan.words("ImageTypeText")]
    by_word = any(_DENOISED.search(word or "") for word in words)
    return by_word or bool(as_flag(scan.lookup("DeepLearning")[0]))


def is_sum_of_squares(scan: Scan) -> bool:
    """Tell whether the sidecars say that the coils' images were combined by a sum of squares."""
    return bool(_SUM_OF_SQUARES.search(scan.text("CoilCombinationMethod")))


def noise_factor(series: Sequence[Scan], reference: Sequence[Scan]) -> float | None:
    """Return a series' σ over the reference's at equal voxel size, or None if it has no formula."""
    factor = 1.0
    for key in NOISE_KEYS:
        ours = [scan.comparable(key) for scan in series]
        theirs = [scan.comparable(key) for scan in reference]
        if set(ours) == set(theirs):
            continue
        numbers = [value for value in ours + theirs if isinstance(value, float) and value > 0]
        if key not in _NOISE_EXPONENTS or len(numbers) < len(ours + theirs):
            return None
        ratio = statistics.fmean(numbers[: len(ours)]) / statistics.fmean(numbers[len(ours) :])
        factor *= ratio ** _NOISE_EXPONENTS[key]
    return factor
