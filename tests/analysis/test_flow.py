"""The warp follows what moves, and stays still where only the tissue changes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_jtvmpm.analysis.visits.flow import Visit, find_warps, matches
from bids_jtvmpm.analysis.visits.middle import centred
from bids_jtvmpm.analysis.visits.resampling import WeightedMean
from bids_jtvmpm.derivatives.stored_maps import MapValues
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.geometry.warp import positions

GRID = Grid((44,) * 3, np.array([[0, 0, 2, -43], [0, 2, 0, -43], [2, 0, 0, -43], [0, 0, 0, 1.0]]))
POINTS = positions(GRID)
RADIUS = np.linalg.norm(POINTS, axis=-1)
NEAR = np.linalg.norm(POINTS - (12, 0, 0), axis=-1)


def visit(source=lambda x: x, change=lambda image: image, brain=0, seed=1):
    """Return a scan whose voxel at x shows the tissue at source(x)."""
    folds = ndimage.gaussian_filter(np.random.default_rng(brain).normal(size=GRID.shape), 1.8)
    tissue = Volume(np.float32(0.85 + 0.25 * np.tanh(2 * folds / folds.std())), GRID)
    image = change(tissue.at(source(POINTS))) + np.random.default_rng(seed).normal(
        0, 0.04, GRID.shape
    )
    return Visit(Volume(np.float32(image), GRID), Volume(RADIUS < 38, GRID))


def warps_of(*visits):
    with ThreadPoolExecutor(2) as pool:
        return find_warps(visits, GRID, 1, pool)


def swelling(x):
    return x - 0.15 * x * np.exp(-np.square(x / 25).sum(-1, keepdims=True))


@pytest.mark.parametrize(
    ("source", "change"),
    [
        pytest.param(swelling, np.copy, id="atrophy"),
        pytest.param(lambda x: x / (1.06, 1.1, 1.08), np.copy, id="growth"),
        pytest.param(lambda x: x * (1 + 0.04 * np.square(x / 40)), np.copy, id="distortion"),
        pytest.param(np.copy, lambda image: image * (1 + POINTS[..., 0] / 300), id="level"),
        pytest.param(np.copy, lambda image: image * np.where(NEAR < 12, 0.6, 1), id="lesion"),
        pytest.param(np.copy, lambda image: np.where(NEAR < 15, 0.2, image), id="operation"),
    ],
)
def test_both_warps_lead_to_the_same_tissue(source, change):
    first, later = warps_of(visit(), visit(source, change, seed=2))
    apart = np.linalg.norm(first.sources(GRID) - source(later.sources(GRID)), axis=-1)[RADIUS < 32]
    assert np.sqrt(np.mean(apart**2)) < 0.25 and apart.max() < 1
    np.testing.assert_allclose(first.field, -later.field, atol=1e-5)


def test_three_visits_are_treated_alike_and_the_volume_follows():
    visits = visit(), visit(seed=2), visit(swelling, seed=3)
    warps, reordered = warps_of(*visits), warps_of(*visits[::-1])
    np.testing.assert_allclose(warps[0].field, reordered[2].field, atol=1e-3)
    first, _, last = (warp.stretch().extended_to(GRID)[RADIUS < 15].sum() for warp in warps)
    true_growth = (1 - 0.15 * np.exp(-((15 / 25) ** 2))) ** -3 - 1
    assert 0.7 < (last / first - 1) / true_growth < 1.05  # windows flatten it, as the manual says
    assert min(matches(visits, warps, GRID, 1)) > 0.95


def test_another_brain_does_not_match():
    visits = visit(), visit(brain=5, seed=2)
    assert max(matches(visits, warps_of(*visits), GRID, 1)) < 0.7


def test_the_mean_position_does_not_depend_on_the_start():
    rng, motions = np.random.default_rng(0), np.tile(np.eye(4), (3, 1, 1))
    motions[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 0.2, (3, 3))).as_matrix()
    motions[:, :3, 3] = rng.normal(0, 20, (3, 3))
    from_each = [centred(motions @ np.linalg.inv(start)) for start in motions[:2]]
    np.testing.assert_allclose(*from_each, atol=1e-4)


def test_voxels_that_are_chosen_by_the_mean_show_no_change():
    rng, mean, visits = np.random.default_rng(0), WeightedMean(), []
    for sigma in (0.05, 0.2):
        visits.append(np.float32(rng.normal(1, sigma, (40, 40, 40))))
        mean.add(MapValues(visits[-1], visits[-1], np.full_like(visits[-1], sigma), True), None)
    chosen = mean.result().unbiased > 1
    assert (visits[1] - visits[0])[chosen].mean() == pytest.approx(0, abs=0.005)
