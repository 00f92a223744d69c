import numpy as np

from bids_jtvmpm.anatomy.segmentation.tissues import Tissues
from bids_jtvmpm.anatomy.smooth_field import log_field
from bids_jtvmpm.anatomy.templates.built_in import priors


def test_a_known_field_is_found_and_no_single_voxel_changes_it():
    template, rng = priors(), np.random.default_rng(0)
    brain, white = template.brain.data > 0.5, template.white.data > 0.5
    z, y, x = np.indices(brain.shape) / 50
    truth = 0.2 * np.sin(2 * x) + 0.1 * y * z
    values = np.exp(truth) * np.where(white, 1, 1.2) * rng.normal(1, 0.03, brain.shape)
    image = template.brain.with_data(np.float32(values))
    tissues = Tissues(brain, np.float32([~white, white, 0 * white])[:, brain])
    found = log_field(image, tissues)
    assert np.std((found - truth)[brain]) < 0.003
    a_few = rng.random(brain.shape) < 1e-4
    assert np.abs(log_field(image, tissues.without(a_few)) - found)[brain].max() < 3e-4
