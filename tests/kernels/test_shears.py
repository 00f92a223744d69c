import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_jtvmpm.kernels.shears import factorise, move_rigidly

SHAPE = (34, 40, 37)
INNER = np.s_[:, 11:-11, 11:-11, 11:-11]


def rigid(degrees, shift=(0.4, -1.3, 2.2), spacing=(1, 1, 1)):
    matrix, centre = np.eye(4), np.array(SHAPE) / 2
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, :3] = turn * spacing / np.reshape(spacing, (3, 1))
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + shift
    return matrix


def moved(images, matrix, threads=2, shape=SHAPE):
    out = np.empty((len(images), *shape), np.float32)
    move_rigidly(np.float32(images), matrix, out, threads)
    return out


TURNS = [*np.random.default_rng(0).normal(0, 8, (6, 3)), *(3 * np.eye(3)), (0, 0, 0), (1e-3, 0, 2)]


@pytest.mark.parametrize("degrees", TURNS)
def test_shears_multiply_to_the_matrix_and_stay_gentle(degrees):
    matrix = rigid(degrees, spacing=(1.5, 1, 1))
    shears = factorise(matrix)
    np.testing.assert_allclose(np.linalg.multi_dot(shears), matrix, atol=2e-5)
    assert (
        np.abs(np.array(shears) - np.eye(4))[:, :3, :3].max()
        < 0.03 * np.linalg.norm(degrees) + 1e-6
    )


@pytest.mark.parametrize("degrees", TURNS[:3])
def test_waves_arrive_where_they_should_on_any_number_of_threads(degrees):
    def waves(matrix, shape):
        at = np.tensordot(matrix[:3, :3], np.indices(shape), 1) + matrix[:3, 3, None, None, None]
        return 2 + np.sin(np.tensordot([[1.6, 0.3, -1.1], [-0.5, 1.8, 0.9]], at, 1))

    matrix, other = rigid(degrees), (33, 41, 36)
    result = moved(waves(np.eye(4), SHAPE), matrix, shape=other)
    np.testing.assert_allclose(result[INNER], waves(matrix, other)[INNER], atol=0.03)
    np.testing.assert_array_equal(result, moved(waves(np.eye(4), SHAPE), matrix, 1, other))


def test_noise_keeps_most_of_its_variance():
    noise = np.random.default_rng(0).normal(10, 1, (1, *SHAPE))
    assert 0.8 < moved(noise, rigid((2, -2, 1)))[INNER].var() < 1  # trilinear keeps 0.3


def test_holes_masks_and_borders_do_not_ring():
    images = np.full((1, *SHAPE), 100.0)
    images[:, 10:16, 12:20, 8:15], images[:, :, 30:], images[:, 25, 9, 20] = 0, -1, np.nan
    result = moved(images, rigid((2, -2, 1)))
    np.testing.assert_allclose(result[result != 0], 100, rtol=1e-5)
    assert not result[:, 11:14, 15:19, 8:11].any()
    assert np.mean(result > 0) == pytest.approx(np.mean(images > 0), rel=0.1)


def test_other_voxel_sizes_are_refused():
    with pytest.raises(ValueError, match="equal voxels"):
        factorise(np.diag([1, 1, 1.1, 1]))
