"""Tissue against air, and the outline of a head."""

import numpy as np

from bids_jtvmpm.geometry.outline import bright, solid

RADIUS = np.linalg.norm(np.indices((48, 48, 48)) - 23.5, axis=0)


def test_fat_near_the_coil_does_not_make_the_rest_of_the_head_air():
    image = np.where(RADIUS < 20, 100.0, 3.0)
    image[(RADIUS > 19.3) & (RADIUS < 20)] = 400
    np.testing.assert_array_equal(bright(image), RADIUS < 20)


def test_the_skull_is_filled_in_even_in_a_slab():
    tissue = (RADIUS < 12) | ((RADIUS > 18) & (RADIUS < 21))
    filled = solid(tissue[20:28])
    assert filled[RADIUS[20:28] < 21].all() and not filled[RADIUS[20:28] > 22].any()
