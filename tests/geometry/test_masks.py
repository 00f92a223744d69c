import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.geometry.masks import dilated, eroded


@pytest.mark.parametrize("shape", [(9, 10, 11), (1, 8, 8), (12, 13)])
@pytest.mark.parametrize("steps", [1, 3])
def test_masks_grow_and_shrink_as_in_scipy(shape, steps):
    mask = np.random.default_rng(0).random(shape) < 0.03
    assert np.array_equal(dilated(mask, steps), ndimage.binary_dilation(mask, iterations=steps))
    shrunk = ndimage.binary_erosion(~mask, iterations=steps, border_value=1)
    assert np.array_equal(eroded(~mask, steps), shrunk)
