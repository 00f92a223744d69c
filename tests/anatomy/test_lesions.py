import numpy as np
from skimage.segmentation import watershed

from bids_jtvmpm.anatomy.segmentation.lesions import _grown
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.geometry.volume import Volume


def test_a_lesion_far_longer_than_the_first_flood_is_found_whole():
    shape = (18, 18, 130)
    values = np.random.default_rng(0).uniform(0.5, 0.6, shape)
    values[..., 100] = 0.9  # the ridge at which the lesion meets the cortex
    seeds = np.zeros(shape, np.uint8)
    seeds[9, 9, 2], seeds[..., -1] = 2, 1
    found = _grown(Volume(values, Grid(shape, np.eye(4))), seeds == 2, seeds == 1, seeds != 1)
    beside_ridge = np.arange(shape[2]) != 100
    expected = watershed(values, seeds) == 2
    np.testing.assert_array_equal(found[..., beside_ridge], expected[..., beside_ridge])
    assert found[..., :100].all()
