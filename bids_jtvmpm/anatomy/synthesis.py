"""A T1-weighted image from R1 and PD, with the contrast of FreeSurfer's ``mri_synthesize -w``."""

import numpy as np

from ..geometry.outline import bright
from ..physics.signal import Contrast, steady_state

REPETITION_TIME = 0.02
WEIGHTS = {30: 1.9054, 5: -0.6078}  # by flip angle; they part GM from WM best (Fischl et al. 2004)
_CEILING = 1100  # twice WM; fat and vessels would stretch the range that others rescale
_TYPICAL_PERCENT = 75.0


def synthetic_t1w(r1: np.ndarray, pd: np.ndarray) -> np.ndarray:
    """Return whole numbers, about 550 in WM, from (Z, Y, X) R1 in 1/s and PD in percent."""
    image = np.empty(r1.shape, np.float32)
    for plane, rate, amount in zip(image, r1, pd, strict=True):
        plane[:] = sum(
            weight * steady_state(Contrast(angle, REPETITION_TIME), 100 * amount, rate, 1.0)
            for angle, weight in WEIGHTS.items()
        )
    return np.rint(image.clip(0, _CEILING, out=image), out=image)


def rough_pd(m0: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """Return M0 at about the level of PD in percent; the PDw intercept tells tissue from air."""
    return m0 * np.float32(_TYPICAL_PERCENT / np.median(m0[bright(intercept) & (m0 > 0)]))
