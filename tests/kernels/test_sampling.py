import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.kernels.sampling import cubic, linear, sample, short_sinc

SINC = np.stack([short_sinc()] * 3)

SHAPE = (20, 22, 24)


def waves(indices):
    """Return two band-limited images at (..., 3) indices."""
    return np.stack(
        [1000 + 300 * np.cos(indices @ k) for k in ((1.3, -0.4, 0.9), (0.2, 1.6, -1.1))]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.uint16])
def test_band_limited_images_are_sampled_almost_exactly(dtype):
    images = np.rint(waves(np.moveaxis(np.indices(SHAPE), 0, -1))).astype(dtype)
    indices = np.random.default_rng(0).uniform(4, 15, (500, 3)).astype(np.float32)
    values = sample(images, indices, SINC, threads=2)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, waves(indices), atol=7)
    np.testing.assert_array_equal(values, sample(images, indices, SINC, threads=1))


def test_thick_slices_are_interpolated_linearly():
    rng = np.random.default_rng(0)
    images = rng.uniform(1, 2, (1, *SHAPE)).astype(np.float32)
    indices = np.rint(rng.uniform(0, 19, (200, 3))).astype(np.float32)
    indices[:, 1] = rng.uniform(0, 21, 200)
    expected = ndimage.map_coordinates(images[0], indices.T, order=1)
    np.testing.assert_allclose(
        sample(images, indices, np.stack([short_sinc(), linear(), short_sinc()]), threads=1)[0],
        expected,
        atol=3e-3,
    )


def test_holes_and_borders_are_missing_and_do_not_ring():
    images = np.full((1, *SHAPE), 50, np.float32)
    images[0, 8:12, 8:12], images[0, :, :, 20] = 0, np.nan
    indices = np.random.default_rng(0).uniform(-3, 26, (3000, 3)).astype(np.float32)
    nearest = ndimage.map_coordinates(images[0], indices.T, order=0, mode="grid-constant")
    np.testing.assert_allclose(sample(images, indices, SINC, 1)[0], np.nan_to_num(nearest), 1e-5)
    assert not sample(images, indices + 100, SINC, 1).any()


def test_third_order_is_exact_for_a_cubic():
    def polynomial(z, y, x):
        return 900 + (z - 4) ** 3 + 0.5 * y**2 * x - 0.3 * x**3

    images = np.float32(polynomial(*np.indices((9, 10, 11))))[None]
    indices = np.float32(np.random.default_rng(0).integers(16, 112, (200, 3)) / 16)
    values = sample(images, indices, np.stack([cubic()] * 3), threads=1)
    np.testing.assert_allclose(values[0], polynomial(*indices.T), rtol=1e-5)
