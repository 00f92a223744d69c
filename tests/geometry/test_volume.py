import numpy as np
from scipy.spatial.transform import Rotation

from bids_jtvmpm.geometry.grid import Grid, transform_points
from bids_jtvmpm.geometry.volume import Volume


def test_a_coarse_field_is_enlarged_exactly_where_it_is_linear():
    def ramp(grid):
        return transform_points(grid.affine, np.indices(grid.shape).T).T[0] * 0.5 + 3

    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = 6 * Rotation.from_rotvec([0.1, 0.2, 0]).as_matrix(), -30
    coarse, fine = Grid((20, 20, 20), affine), Grid((23, 30, 41), np.diag([1.5, 1, 1, 1]))
    result = Volume(np.float32(ramp(coarse)), coarse).extended_to(fine, threads=3)
    np.testing.assert_allclose(result, ramp(fine), atol=1e-3)
