from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from bids_jtvmpm.analysis.smoothing import TissueSmoother
from bids_jtvmpm.analysis.synthesis import synthetic_t1w
from bids_jtvmpm.analysis.usable import beyond_tissue
from bids_jtvmpm.anatomy.segmentation.tissues import Tissues
from bids_jtvmpm.anatomy.templates import warps
from bids_jtvmpm.derivatives.stored_maps import MapValues
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.geometry.itk import mapped_indices, resample, to_transform
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.geometry.warp import jacobian


def cube(size, spacing):
    affine = np.diag([spacing] * 3 + [1.0])[:, [2, 1, 0, 3]]
    affine[:3, 3] = -spacing * (size - 1) / 2
    return Grid((size,) * 3, affine)


def radius(grid):
    return grid.spacing[0] * np.linalg.norm(
        np.indices(grid.shape) - (grid.shape[0] - 1) / 2, axis=0
    )


def smoothed(values, grey, grid, template, matrix, fwhm, valid=True, errors=None):
    brain = ndimage.binary_dilation(grey > 0, iterations=3)  # whose rim holds no GM
    values = np.float32(values)
    tissues = Tissues(brain, np.float32([grey[brain], 1 - grey[brain], 0 * grey[brain]]))
    everywhere = Volume(np.ones(template.shape, bool), template)
    with ThreadPoolExecutor(1) as pool:
        head = {"q": MapValues(values, values, errors, True)}, ~(brain & valid), tissues, grid
        return TissueSmoother(*head, everywhere, to_transform(matrix), fwhm).smooth(head[0], pool)


def test_the_worked_example_of_tissue_weighted_smoothing():
    """Weights (0.9, 0.72, 0.1) and values (0.6, 0.65, 1) under the kernel (¼, ½, ¼)."""
    grid, (grey, values) = cube(15, 1.0), np.zeros((2, 15, 15, 15))
    grey[..., 6:9], values[..., 6:9] = (0.9, 0.72, 0.1), (0.6, 0.65, 1)
    result = smoothed(values, grey, grid, grid, np.eye(4), fwhm=2)  # half its peak one voxel off
    assert result.maps["GM", "q"][7, 7, 7] == pytest.approx(0.6459, abs=1e-4)


@pytest.mark.parametrize(("native", "spacing"), [(1.0, 2.0), (2.0, 1.0), (1.3, 1.0)])
def test_modulation_keeps_volume_and_smoothing_keeps_a_level(native, spacing):
    rng, grid, template = (
        np.random.default_rng(0),
        cube(40, native),
        cube(int(70 / spacing), spacing),
    )
    grey = rng.uniform(0.2, 0.8, grid.shape) * (radius(grid) < 16)
    matrix = np.eye(4)
    matrix[:3] += rng.uniform(-0.15, 0.15, (3, 4))
    valid = rng.random(grid.shape) > 0.1
    result = smoothed(np.where(valid, 1.7, 99), grey, grid, template, matrix, 6, valid)
    volume = result.modulated["GM"].sum() * spacing**3
    assert volume == pytest.approx(grey.sum() * native**3, rel=0.005)
    values = result.maps["GM", "q"]
    assert values[values != 0] == pytest.approx(1.7, rel=1e-4)
    assert 0.01 < np.mean(values != 0) < 0.5


def test_wild_voxels_are_not_smoothed_in():
    grid, (values, errors) = cube(21, 1.0), np.ones((2, 21, 21, 21), np.float32)
    values[10, 10, 10], errors[10, 10, 10] = 200, 30
    grey = 1.0 * (radius(grid) < 6)
    result = smoothed(values, grey, grid, grid, np.eye(4), 4, errors=errors).maps["GM", "q"]
    assert result[result != 0] == pytest.approx(1, rel=1e-5)


def test_demons_undo_a_warp_without_folding():
    grid = cube(32, 2.0)
    pattern = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape), 2) > 0
    fixed = Volume((0.6 + 0.4 * pattern) * (radius(grid) < 24), grid).smoothed(3)
    indices = np.indices(grid.shape)
    bent = indices + 1.5 * np.sin(indices[[1, 2, 0]] / 5)
    moving = fixed.with_data(ndimage.map_coordinates(fixed.data, bent, order=1))
    warp, unwarp = warps.demons(fixed, moving, 1)
    left = resample(moving, grid, warp, 1) - fixed.data
    assert left.std() < 0.35 * (moving.data - fixed.data).std()
    assert jacobian(mapped_indices(warp, grid, grid)).min() > 0.2
    there_and_back = mapped_indices(sitk.CompositeTransform([unwarp, warp]), grid, grid)
    assert np.abs(there_and_back - indices)[:, radius(grid) < 24].max() < 0.15


def test_the_synthetic_t1w_has_freesurfers_values():
    r1, density = np.float32([[[1, 0.65, 0.25, 0]]]), np.float32([[[69, 80, 100, 0]]])
    assert synthetic_t1w(r1, density).ravel().tolist() == [554, 350, 42, 0]


@pytest.mark.parametrize("regularised", [True, False])
def test_only_an_mtsat_beyond_the_wm_around_it_is_left_out(regularised):
    """A level that B1 doubles across the head, and noise that no prior has removed, both stay."""
    grid, errors = cube(40, 4.0), np.full((40, 40, 40), 0.3, np.float32)
    values = np.linspace(1, 2, 40, dtype=np.float32) * np.ones(grid.shape, np.float32)
    if not regularised:
        values += np.random.default_rng(0).normal(0, errors)
    values[20, 20, 20] = 2.1 if regularised else 3
    white = Volume(radius(grid) < 70, grid)
    flags = beyond_tissue(MapValues(values, values, errors, regularised), white)
    assert flags[20, 20, 20] and flags[white.data].sum() == 1


def test_a_smoothed_value_rests_on_several_voxels():
    grid, grey = cube(15, 4.0), np.zeros((15, 15, 15))
    grey[3, 3, 3] = grey[7:12, 7:12, 7:12] = 1
    result = smoothed(np.ones(grid.shape), grey, grid, grid, np.eye(4), fwhm=6).maps["GM", "q"]
    assert result[3, 3, 3] == 0 and result[9, 9, 9] == pytest.approx(1)
