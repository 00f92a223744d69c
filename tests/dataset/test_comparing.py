"""What must be equal across the series of an acquisition."""

import pytest

from tests.dataset.remedies import plans


def test_sidecars_predict_the_noise_of_each_series(dataset):
    dataset.edit("MPM", PixelBandwidth=400, NumberOfAverages=1, PartialFourier=1)
    dataset.edit("T1w", PixelBandwidth="900", NumberOfAverages=4)
    dataset.edit("MTw", PartialFourier=0.75)
    factors = [one.noise_factor for one in plans(dataset)[0].series]
    assert factors == [1, pytest.approx(1.5 / 2), None]
