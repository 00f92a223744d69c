import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.geometry.separable import blurred, enlarge


@pytest.mark.parametrize("border", ["reflect", "constant"])
@pytest.mark.parametrize("shape", [(9, 14, 11), (1, 5, 30)])
def test_the_blur_is_scipys(border, shape):
    data, sds = np.random.default_rng(0).normal(size=shape), np.array([4.0, 0.0, 1.3])
    expected = ndimage.gaussian_filter(data, sds, mode=border)
    np.testing.assert_allclose(blurred(data, sds, border), expected, atol=1e-6)


@pytest.mark.parametrize("threads", [1, 2])
def test_enlarging_is_scipys_linear_interpolation(threads):
    steps, out = np.array([3, 1, 4]), np.empty((10, 6, 16), np.float32)
    sparse = np.random.default_rng(0).normal(size=(np.array(out.shape) - 1) // steps + 2)
    enlarge(sparse, steps, out, threads)
    positions = np.indices(out.shape) / steps[:, None, None, None]
    np.testing.assert_allclose(out, ndimage.map_coordinates(sparse, positions, order=1), atol=1e-6)
