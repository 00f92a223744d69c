import numba
import numpy as np
from scipy import special as scipy

from bids_jtvmpm.kernels import special


@numba.njit
def evaluate(x):
    return [(special.exp(v), special.log(abs(v)), *special.bessel(abs(v))) for v in x]


def test_polynomials_are_good_to_single_precision():
    x = np.geomspace(1e-4, 29, 500, dtype=np.float32)
    x = np.concatenate([-x, x, np.float32([100, 1e4])])
    exp, log, log_i0, ratio = np.array(evaluate(x)).T
    z = np.abs(x.astype(float))
    np.testing.assert_allclose(exp, np.exp(x.astype(float).clip(-30, 30)), rtol=1e-6)
    np.testing.assert_allclose(log, np.log(z), atol=1e-6)
    np.testing.assert_allclose(log_i0, np.log(scipy.i0e(z)), atol=2e-6)
    np.testing.assert_allclose(ratio, scipy.i1e(z) / scipy.i0e(z), atol=2e-6)
