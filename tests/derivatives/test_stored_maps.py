import numpy as np
import pytest

from bids_jtvmpm.derivatives.stored_maps import MapValues, round_unbiased


@pytest.mark.parametrize("sigma", [0.001, 0.02, 0.3, 3])
def test_rounding_adds_no_bias_and_hardly_any_noise_and_makes_no_zero(sigma):
    rng = np.random.default_rng(0)
    values = np.full((40, 50, 50), rng.uniform(0.5, 2), np.float32)
    values[:, :5] = 0
    noisy = np.float32(values + rng.normal(0, sigma, values.shape) * (values != 0))
    errors = np.full_like(values, sigma)
    maps = {
        "R1": MapValues(values, noisy.copy(), errors, True),
        "M0": MapValues(1000 * values, 1000 * noisy, None, True),
    }
    for name, scale in (("R1", 1), ("M0", 1000)):
        round_unbiased(maps, name)
        change = maps[name].unbiased / scale - noisy
        assert 0 < change.std() < 0.15 * sigma and abs(change.mean()) < 0.003 * sigma
        np.testing.assert_array_equal(maps[name].unbiased != 0, values != 0)
