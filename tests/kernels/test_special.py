import numba
import numpy as np
import pytest
from scipy import special as scipy

from bids_jtvmpm.kernels import special
from bids_jtvmpm.kernels.bessel import bessel_for, bessel_terms


@numba.njit
def evaluate(x):
    return [(special.exp(v), special.log(abs(v))) for v in x]


@numba.njit
def terms(z, coefficients):
    return [bessel_terms(v, coefficients) for v in z]


def test_polynomials_are_good_to_single_precision():
    x = np.geomspace(1e-4, 29, 500, dtype=np.float32)
    x = np.concatenate([-x, x, np.float32([100, 1e4])])
    exp, log = np.array(evaluate(x)).T
    np.testing.assert_allclose(exp, np.exp(x.astype(float).clip(-30, 30)), rtol=1e-6)
    np.testing.assert_allclose(log, np.log(np.abs(x.astype(float))), atol=1e-6)


@pytest.mark.parametrize("channels", [1, 1.3, 2, 8, 60.5, 128])
def test_bessel_terms_agree_with_scipy(channels):
    z = np.geomspace(channels / 12, 1e7, 400)
    value, derivative = np.array(terms(np.float32(z), bessel_for(channels))).T
    scaled = scipy.ive(channels - 1, z)
    expected = (channels - 1) * np.log(z / 2) - scipy.gammaln(channels) - np.log(scaled)
    np.testing.assert_allclose(value, expected, atol=4e-4 * channels)
    np.testing.assert_allclose(derivative, 1 - scipy.ive(channels, z) / scaled, rtol=2e-3)
