"""A neck that bends between the series, with and without --nonrigid."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from bids_jtvmpm.geometry.grid import IDENTITY, Grid
from bids_jtvmpm.geometry.neck import Neck
from bids_jtvmpm.geometry.registration import FixedImage, edge_agreement
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.geometry.warp import Warp, field_grid, positions
from bids_jtvmpm.maps.registering import find_motion
from bids_jtvmpm.solver.data.preparing import MeasuredSeries, prepare
from bids_jtvmpm.solver.recipe import Entry
from tests import toy
from tests.running import run

SHAPE, VOXEL = (56, 66, 78), 3.0
AFFINE = nib.affines.from_matvec(VOXEL * np.eye(3), [-82.5, -97.5, -140])
POINTS = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
NECK = (np.hypot(POINTS[..., 0], POINTS[..., 1]) < 35) & (abs(POINTS[..., 2] + 105) < 20)
BRAIN = np.linalg.norm(POINTS - [0, 0, 15], axis=-1) < 55
TO_LPS = np.array([-1, -1, 1])


def bent(points, mm):
    """Return the tissue that a series shows at each point. The head stays, and the neck sways."""
    share = np.clip((-60 - points[..., 2:]) / 80, 0, 1) ** 2
    return points + mm * share * [0.6, 1, 0.2]


def body(points, seed=0):
    """Return the signal and the MTR of a head with a neck, which both have texture."""
    x, y, z = np.moveaxis(points, -1, 0)
    depth = np.maximum(
        75 - np.sqrt(x**2 + (y / 1.2) ** 2 + (z - 8) ** 2), 52 - np.hypot(x, y) - z.clip(0)
    )
    waves = np.random.default_rng(seed).normal(0, 0.2, (3, 12))
    texture = np.tanh(np.cos(points @ waves + np.arange(12)).sum(-1) / 2)
    return (900 + 250 * texture) * (1 + np.tanh(depth / 2)) / 2, 0.3 - 0.15 * texture


def scan(dataset, mm, seed=0):
    rng = np.random.default_rng(1)
    signal, ratio = body(bent(POINTS, mm), seed)
    with_pulse = np.where(POINTS[..., 2] < -62, signal * (1 - ratio), 0)
    signal, ratio = body(POINTS)
    with_pulse += np.where(POINTS[..., 2] < -62, 0, signal * (1 - ratio))
    for state, image in (("off", signal), ("on", with_pulse)):
        noise = 8 * rng.standard_normal((2, *SHAPE))
        sidecar = {"FlipAngle": 6, "RepetitionTimeExcitation": 0.025, "MTState": state == "on"}
        path = dataset.root / f"sub-01/anat/sub-01_flip-1_mt-{state}_MTS.nii.gz"
        toy.save(path, np.hypot(image + noise[0], noise[1]), sidecar, AFFINE)


def error(result, where):
    return np.sqrt(np.mean((result.map("MTRmap") - 100 * body(POINTS)[1])[where] ** 2))


@pytest.mark.slow
def test_a_bent_neck_is_named_and_then_aligned_and_the_brain_stays(empty):
    scan(empty, 8)
    rigid = run(empty.root, figures=False)
    assert "out of line" in rigid.text and "--nonrigid" in rigid.text
    warped = run(empty.root, "--nonrigid", out=empty.root.parent / "warped")
    assert "out of line" not in warped.text and "neck_unaligned" not in warped.findings()
    assert error(warped, NECK) < 0.2 * error(rigid, NECK)
    np.testing.assert_allclose(warped.map("MTRmap")[BRAIN], rigid.map("MTRmap")[BRAIN], atol=0.05)
    assert "MTw after the warp" in (warped.out / "sub-01.html").read_text()
    transform = sitk.ReadTransform(str(warped.path("from-MTw_to-PDw_mode-image_xfm.h5")))
    points = POINTS[NECK][::50]
    sources = np.array([transform.TransformPoint(point) for point in points * TO_LPS]) * TO_LPS
    assert np.linalg.norm(bent(sources, 8) - points, axis=1).mean() < 0.3


@pytest.mark.slow
def test_a_still_neck_gets_no_warp(empty):
    scan(empty, 0)
    result = run(empty.root, "--nonrigid", figures=False)
    assert result.json("qc")["Metrics"]["bend_MTw"] < 0.2
    assert not result.json("MTRmap")["Corrections"]["Nonrigid"]["Applied"]
    assert not any(result.out.rglob("*.h5"))


@pytest.mark.slow
def test_a_neck_that_no_warp_aligns_gives_a_warning(empty):
    scan(empty, 0, seed=1)
    result = run(empty.root, "--nonrigid", figures=False)
    assert "neck_unaligned" in result.findings() and not any(result.out.rglob("*.h5"))


@pytest.mark.parametrize(("mm", "status"), [(0, "still"), (8, "warped")])
def test_a_plain_neck_goes_by_its_skin_and_its_canal(mm, status):
    rng, images = np.random.default_rng(0), []
    grid = Grid(SHAPE[::-1], AFFINE[:, [2, 1, 0, 3]])
    for points, canal in ((POINTS, 0.1), (bent(POINTS, mm), -0.6)):
        x, y, z = points.T
        signal = body(points)[0].T
        in_canal = 1 + np.tanh((11 - np.hypot(x, y)) / 2)
        neck = 450 * (1 + np.tanh((52 - np.hypot(x, y)) / 2)) * (1 + canal * in_canal / 2)
        noise = rng.normal(0, 45, (2, *grid.shape))
        images.append(
            Volume(np.hypot(np.where(z < -40, neck, signal) + noise[0], noise[1], dtype="f"), grid)
        )
    fixed = FixedImage.prepare(images[0])
    motion = find_motion(images[1], images[0], fixed, Neck.find(fixed, grid), nonrigid=True)
    assert motion.bend.status == status


def test_slices_without_detail_are_not_shifted():
    rng, grid = np.random.default_rng(0), Grid((6, 60, 60), np.diag([4.0, 1, 1, 1])[[2, 1, 0, 3]])
    disc = np.hypot(*(np.indices(grid.shape)[1:] - 29.5)) < 22
    first, second = (Volume(np.float32(rng.normal(50 * disc + 5, 1)), grid) for _ in range(2))
    fixed = FixedImage.prepare(first)
    neck = Neck.find(fixed, grid)
    assert find_motion(second, first, fixed, neck, nonrigid=True).bend.warp is None
    assert find_motion(second, first, fixed, neck, nonrigid=False).bend is None


def test_the_noise_and_the_receive_field_move_with_a_warped_series():
    grid = Grid((16, 18, 20), IDENTITY)
    fields = field_grid(grid)
    shifts = np.clip(8 - positions(fields)[..., :1], 0, None) * np.float32([0, 0.2, -0.15])
    warp, y = Warp(shifts, fields), positions(grid)[..., 1]
    echoes = 100 * np.exp(0.05 * y)[None]
    sigmas, log_gain = Volume(np.exp(y / 30), grid), Volume(0.05 * y, grid)
    measured = MeasuredSeries(echoes, np.zeros(1), grid, 1.0, sigmas, log_gain, None, warp=warp)
    series = prepare(measured, grid, Entry("sinc"), pack=True, overwrite=False, threads=1)
    inner = np.s_[:, 4:-5, 4:-4]
    signal = series.echoes[0] * series.quantum
    np.testing.assert_allclose((signal / np.exp(series.log_gain))[inner], 100, rtol=2e-3)
    expected = 100 * np.exp((0.05 - 1 / 30) * warp.sources(grid)[..., 1])
    np.testing.assert_allclose(signal[inner], expected[inner], rtol=2e-3)


@pytest.mark.parametrize("slices", [np.s_[6:12], np.s_[9:10]], ids=["six slices", "one slice"])
def test_thick_real_slices_are_each_moved_back(data, tmp_path, slices):
    root = tmp_path / "raw"
    shutil.copytree(data / "sct-mts", root, copy_function=shutil.copyfile)
    planted = np.linspace([2, 0], [-1, 1.7], slices.stop - slices.start)  # mm along i and j
    for path in root.rglob("*.nii.gz"):
        image = nib.load(path).slicer[100:156, 98:154, slices]
        values = image.get_fdata()
        for k, shift in enumerate(planted if "mt-on" in path.name else ()):
            values[..., k] = ndimage.shift(values[..., k], shift / 0.898, mode="nearest").clip(1)
        toy.save(path, values, None, image.affine)
    result = run(root, "--nonrigid", figures=False)
    assert "too thin" not in result.text
    path = result.path("from-MTw_to-PDw_mode-image_xfm.h5", "sub-05")
    transform = sitk.ReadTransform(str(path))
    for k, shift in enumerate(planted):
        centre = nib.affines.apply_affine(image.affine, [28, 28, k])
        moved = np.array(transform.TransformPoint(centre * TO_LPS)) * TO_LPS - centre
        # The two real images differ by 0.2 mm themselves.
        assert np.linalg.norm(moved - image.affine[:3, :2] @ shift / 0.898) < 0.35


@pytest.mark.parametrize("other", [["--no-register"], ["--resampling", "model"]])
def test_options_that_leave_no_room_for_a_warp_are_refused(dataset, other):
    run(dataset.root, "--nonrigid", *other).assert_refused("--nonrigid", other[0], code=2)


def test_noise_in_a_small_neck_never_agrees_clearly_by_chance():
    grid, rng = Grid((20, 20, 20), np.diag([3.0, 3, 3, 1])), np.random.default_rng(0)
    mask = Volume(np.pad(np.ones((10, 10, 10), bool), 5), grid)
    first, *others = (Volume(rng.normal(1, 0.1, grid.shape), grid) for _ in range(40))
    reference = FixedImage(first, mask, mask, mask, scale=1.0, voxel_mm=3.0)
    assert edge_agreement(reference, mask, first, 3.0)[1]
    assert not any(edge_agreement(reference, mask, other, 3.0)[1] for other in others)
