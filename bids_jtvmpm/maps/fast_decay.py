"""Find tissue whose signal is gone before the echoes have followed its decay, as in a bleed."""

import numpy as np

from ..geometry.masks import eroded
from ..noise.model import Noise
from ..quality import limits
from .mapping import Estimates

_NEEDED_ECHOES = 3  # above the noise, for a fit that knows the floor
_CLEAR = 3.0  # times σ, for one channel; a sum of squares hides a signal by the fourth root of L
# From the first echo to the needed one; with less, the voxel is only dim. It is low, since the
# fit flattens the very decays that it cannot measure.
_FALL = 1.6


def find_fast_decay(
    estimates: Estimates, times: np.ndarray, noise: Noise, likelihood: str
) -> np.ndarray | None:
    """Return the flags of the voxels amid a decay that is too fast, unless there are hardly any.

    The echo ``times``, in seconds, and the ``noise`` are those of the reference series.
    """
    if (rates := estimates.maps.get("R2star")) is None:
        return None
    # A fit that takes the floor for signal is misled as soon as half of the echoes lie in it.
    needed = len(times) // 2 + 1 if likelihood == "gauss" else _NEEDED_ECHOES
    time = np.sort(times)[:needed][-1]
    flags = rates * (time - times.min()) > np.log(_FALL)
    signals = estimates.intercepts[0][flags] * np.exp(-time * rates[flags])
    flags[flags] = signals < _CLEAR * (noise.channels.count or 1) ** 0.25 * noise.sigma
    # Single voxels may be vessels, or chance. The fastest of all pass for air, and have no value.
    flags &= eroded(flags | (rates == 0))
    return flags if limits.FAST_DECAY.level(int(flags.sum())) else None
