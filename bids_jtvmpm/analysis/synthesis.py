"""A T1-weighted image from R1 and PD, with the contrast of FreeSurfer's ``mri_synthesize -w``."""

import numpy as np

from ..derivatives.analysis_record import Order
from ..derivatives.output_images import OutputImage, ready
from ..derivatives.sidecars import basic_sidecar, own_uri
from ..geometry.outline import bright
from ..optional_steps import NotApplicable
from ..physics.signal import Contrast, steady_state
from .step import TISSUE_STEP, Product, Step
from .stored import Stored

REPETITION_TIME = 0.02  # s
# By flip angle in degrees. They part GM from WM best (Fischl et al. 2004).
WEIGHTS = {30: 1.9054, 5: -0.6078}
_M0_PER_PERCENT = 100  # of PD; this sets the image's scale
_CEILING = 1100  # twice WM; fat and vessels would stretch the range that others rescale
_TYPICAL_PERCENT = 75.0  # the PD given to the median tissue: between WM's and GM's


def synthetic_t1w(r1: np.ndarray, pd: np.ndarray) -> np.ndarray:
    """Return whole numbers, about 550 in WM, from (Z, Y, X) R1 in 1/s and PD in percent.

    The image is a weighted sum of two spoiled gradient echoes at TE = 0.
    """
    image = np.empty(r1.shape, np.float32)
    for plane, r1_plane, pd_plane in zip(image, r1, pd, strict=True):  # keeps temporaries small
        m0 = _M0_PER_PERCENT * pd_plane
        plane[:] = sum(
            weight * steady_state(Contrast(angle, REPETITION_TIME), m0, r1_plane, b1=1.0)
            for angle, weight in WEIGHTS.items()
        )
    return np.rint(image.clip(0, _CEILING, out=image), out=image)


def _rough_pd(m0: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """Return M0 at about the level of PD in percent; the PDw intercept tells tissue from air."""
    in_tissue = bright(intercept) & (m0 > 0)
    return m0 * np.float32(_TYPICAL_PERCENT / np.median(m0[in_tissue]))


def synthesis_step() -> Step:
    """Return the step that writes the synthetic image."""
    return Step(Order("Synthetic T1w", [TISSUE_STEP]), _make, {"synthetic_t1w": True})


def _make(stored: Stored, product: Product) -> None:
    maps = {name: one.values for name, one in stored.maps.items()}
    if "R1" not in maps:
        raise NotApplicable("there is no R1 map")
    pd = maps["PD"] if "PD" in maps else _rough_pd(maps["M0"], stored.intercept.data)
    used = ("R1", "PD" if "PD" in maps else "M0")
    terms = " ".join(f"{weight:+g} F({angle} deg)" for angle, weight in WEIGHTS.items())
    sidecar = basic_sidecar(
        f"Synthetic image from {' and '.join(used)}: {terms}, where F is a spoiled gradient "
        f"echo with TR {REPETITION_TIME:g} s and TE 0.",
        SkullStripped=False,
        Sources=[own_uri(stored.names.map(name)) for name in used],
    )
    path = stored.names.data("desc-synthetic_T1w.nii.gz")
    product.write([OutputImage(path, ready(synthetic_t1w(maps["R1"], pd)), sidecar)])
