import numpy as np
from scipy import ndimage

from bids_jtvmpm.anatomy.cores import tissue_cores
from bids_jtvmpm.anatomy.tissues import Tissues


def test_tissue_cores_lose_their_borders_along_fine_axes_only():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 20, 20)), 2)
    labels = np.digitize(field, [-0.03, 0.03]) + 1
    tissues = Tissues(labels > 0, np.eye(3)[labels.ravel() - 1].T)
    in_plane = ndimage.generate_binary_structure(2, 1)[None]
    expected = sum(
        k * ndimage.binary_erosion(labels == k, in_plane, border_value=1) for k in (1, 2, 3)
    )
    np.testing.assert_array_equal(tissue_cores(tissues, np.array([3, 1, 1])), expected)
    np.testing.assert_array_equal(tissue_cores(tissues, np.full(3, 2)), labels)
