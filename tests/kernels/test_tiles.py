import numba
import numpy as np
from scipy import fft

from bids_jtvmpm.kernels import tiles


@numba.njit
def frequencies_and_axes(batch):
    count = len(batch)
    axes = np.empty((count, count, tiles.BATCH), np.float32)
    tiles.transform(batch, tiles.DCT)
    tiles.principal_axes(axes, batch, np.empty((count + 1, count + 1, tiles.BATCH), np.float32))
    return axes


def test_cosines_and_principal_axes_agree_with_scipy():
    rng = np.random.default_rng(0)
    batch = np.einsum("pqn,qkn->pkn", *(rng.normal(size=(4, m, 64)) for m in (4, 64))).astype(
        "f", "C"
    )
    expected = fft.dctn(batch.reshape(4, 4, 4, 4, 64), axes=(1, 2, 3), norm="ortho").reshape(
        4, 64, 64
    )
    axes = frequencies_and_axes(batch)
    np.testing.assert_allclose(batch, expected, atol=1e-4)
    powers = np.square(np.einsum("apn,pkn->nak", axes, expected[:, 1:])).sum(2)
    singular = np.linalg.svd(expected[:, 1:].transpose(2, 0, 1), compute_uv=False)
    np.testing.assert_allclose(np.sort(powers)[:, ::-1], singular**2, rtol=0.02, atol=0.5)
