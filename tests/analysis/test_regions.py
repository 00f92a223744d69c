from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.analysis.pure_tissue import pure_tissue
from bids_jtvmpm.analysis.regions import summarise, usable_regions
from bids_jtvmpm.anatomy.segmentation.tissues import Tissues
from bids_jtvmpm.derivatives.stored_maps import MapValues


def test_tissue_cores_lose_their_borders_along_fine_axes_only():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 20, 20)), 2)
    labels = np.digitize(field, [-0.03, 0.03]) + 1
    tissues = Tissues(labels > 0, np.eye(3)[labels.ravel() - 1].T)
    in_plane = ndimage.generate_binary_structure(2, 1)[None]
    expected = sum(
        k * ndimage.binary_erosion(labels == k, in_plane, border_value=1) for k in (1, 2, 3)
    )
    np.testing.assert_array_equal(pure_tissue(tissues, np.array([3, 1, 1])), expected)
    np.testing.assert_array_equal(pure_tissue(tissues, np.full(3, 2)), labels)


def summary(measured, labels):
    with ThreadPoolExecutor(1) as pool:
        maps = {"R1": measured}
        return summarise("atlas", usable_regions(labels, maps, pool), {}, maps, pool)


@pytest.mark.parametrize("seed", range(4))
def test_rows_agree_with_numpy(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice([0, 2, 300], (9, 8, 7)).astype(np.uint16)
    values, unbiased, errors = rng.uniform(1, 2, (3, *labels.shape)).astype(np.float32)
    values *= rng.random(labels.shape) > 0.1
    unbiased *= (rng.random(labels.shape) > 0.1) & (values != 0)
    rows = summary(MapValues(values, unbiased, errors, True), labels)
    assert [row.label for row in rows] == [2, 300]
    for row in rows:
        free = (labels == row.label) & (values != 0) & (unbiased != 0)
        own = values[free]
        plain = own.size, np.median(own), own.mean(), own.std(ddof=1)
        stderr = np.linalg.norm(errors[free]) / free.sum()
        assert row[4:10] == pytest.approx((*plain, unbiased[free].mean(), stderr), rel=1e-5)


@pytest.mark.parametrize("regularised", [True, False])
def test_without_voxel_errors_the_stderr_is_the_scatter_of_repeats(regularised):
    rng = np.random.default_rng(0)
    repeats = np.broadcast_to(np.arange(1, 401)[:, None, None], (400, 10, 10))
    anatomy = 5 + regularised * rng.random((10, 10)) + np.zeros(repeats.shape)
    noisy = anatomy + rng.normal(0, 0.2, repeats.shape)
    rows = summary(MapValues(anatomy if regularised else noisy, noisy, None, regularised), repeats)
    scatter = np.std([row.unbiased_mean for row in rows])
    assert np.mean([row.unbiased_stderr for row in rows]) == pytest.approx(scatter, rel=0.1)


@pytest.mark.parametrize("noise", [0.01, 1])
def test_the_same_wild_voxels_are_left_out_at_any_noise_level_and_in_each_region(noise):
    labels = np.repeat([1, 2], 50).reshape(1, 1, -1)
    values = np.where(labels == 1, 0.3, 3.0)  # two tubes, whose errors differ as their R1 do
    errors = noise * values**2
    values[..., ::10], errors[..., ::10] = 50, 20 * errors[..., ::10]
    rows = summary(MapValues(values, values, errors, True), labels)
    assert [(row.n_voxels, row.mean, row.unbiased_mean) for row in rows] == [
        pytest.approx((45, level, level)) for level in (0.3, 3)
    ]


def test_a_region_without_values_or_with_one():
    values = np.float32([[[0, 0, 3]]])
    empty, single = summary(MapValues(values, values, None, False), np.array([[[1, 1, 2]]]))
    assert empty[4:10] == (0, None, None, None, None, None)
    assert single[4:10] == (1, 3, 3, None, 3, None)


def test_tissue_cores_keep_two_millimetres_from_the_outline():
    brain = np.pad(np.ones((12, 12, 12), bool), 2)
    grey = np.repeat([[1.0], [0], [0]], brain.sum(), 1)
    cores = pure_tissue(Tissues(brain, grey), np.array([0.8, 1.2, 5]))
    np.testing.assert_array_equal(cores, np.pad(np.ones((6, 8, 10)), [(5, 5), (4, 4), (3, 3)]))
