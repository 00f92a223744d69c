import numba
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_jtvmpm.kernels import trilinear
from tests.solver.reference import interpolation


@numba.njit(nogil=True)
def push_planes(start, stop, samples, matrix, volume):
    stencil = trilinear.new_stencil(samples.shape[2])
    for z in range(start, stop):
        for y in range(samples.shape[1]):
            trilinear.locate(stencil, matrix, z, y, trilinear.grid_shape(volume))
            trilinear.push_row(samples[z, y], volume, 0, stencil)


def push(samples, matrix, shape, threads):
    volume = np.zeros((*shape[:2], 1, shape[2]), np.float32)
    trilinear.spread_pushes(push_planes, len(samples), matrix, threads, samples, matrix, volume)
    return volume[:, :, 0]


def random_case(seed, largest):
    rng = np.random.default_rng(seed)
    shapes = [tuple(rng.integers(1, largest, 3)) for _ in range(2)]
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(0.4, 1.6, 3)
    matrix[:3, 3] = (np.array(shapes[0]) - 1) / 2 - matrix[:3, :3] @ (np.array(shapes[1]) - 1) / 2
    return *(rng.random(shape, np.float32) for shape in shapes), matrix


@pytest.mark.parametrize("seed", range(8))
def test_pull_equals_scipy(seed):
    source, samples, matrix = random_case(seed, 7)
    expected = interpolation(matrix, samples.shape, source.shape) @ source.ravel()
    np.testing.assert_allclose(
        trilinear.pull(source, matrix, samples.shape).ravel(), expected, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(8))
def test_push_is_the_adjoint_of_pull_on_any_number_of_threads(seed):
    source, samples, matrix = random_case(seed, 70)
    pulled, pushed = (
        trilinear.pull(source, matrix, samples.shape, 3),
        push(samples, matrix, source.shape, 4),
    )
    assert np.sum(pulled * samples, dtype=float) == pytest.approx(
        np.sum(pushed * source, dtype=float), rel=1e-5
    )
    np.testing.assert_array_equal(pushed, push(samples, matrix, source.shape, 1))


def test_samples_outside_the_source_touch_no_voxel():
    source, samples, matrix = random_case(5, 70)
    outside = trilinear.pull(np.ones_like(source), matrix, samples.shape) == 0
    assert 0 < outside.mean() < 1
    np.testing.assert_array_equal(
        push(np.where(outside, np.float32(np.nan), samples), matrix, source.shape, 4),
        push(samples, matrix, source.shape, 1),
    )


@pytest.mark.parametrize("seed", range(4))
def test_nearest_mask_equals_scipy(seed):
    source, samples, matrix = random_case(seed, 30)
    expected = ndimage.affine_transform(
        source > 0.5, matrix, output_shape=samples.shape, order=0, mode="grid-constant"
    )
    assert np.mean(trilinear.pull_mask(source > 0.5, matrix, samples.shape) != expected) < 1e-3
