import numpy as np
import pytest

from bids_jtvmpm.calibration.noise import estimate_noise

RADIUS = np.linalg.norm(np.indices((40, 40, 40)) - 20, axis=0)


@pytest.mark.parametrize(
    ("echoes", "air", "snr", "source"),
    [
        (6, True, 20, "Rice mixture"),
        (1, True, 8, "Rice mixture"),
        (6, False, 20, "fit residuals"),
        (6, False, 4, "fit residuals"),
        (2, False, 20, "spatial residuals"),
    ],
)
def test_sigma_is_found_with_and_without_air(echoes, air, snr, source):
    times = 0.003 * np.arange(1, echoes + 1)
    tissue = (
        np.select([RADIUS < 9, RADIUS < 16, RADIUS < 17], [1, 1.3, 0.1], 0)
        if air
        else 1 + RADIUS / 99
    )
    noise = np.random.default_rng(0).standard_normal((2, echoes, *RADIUS.shape))
    found = estimate_noise(
        np.float32(
            7 * np.hypot(np.multiply.outer(np.exp(-20 * times), snr * tissue) + noise[0], noise[1])
        ),
        times,
    )
    assert found.source == source
    assert found.sigma == pytest.approx(7, rel=0.05)


def test_constant_images_give_a_positive_sigma():
    assert (
        0
        < estimate_noise(
            np.full((3, 4, 4, 4), 5, np.float32), np.array([0.001, 0.002, 0.003])
        ).sigma
        < 0.01
    )
