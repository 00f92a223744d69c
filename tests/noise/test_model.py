"""The noise model against simulated scanners, and against real scans whose noise is known."""

import json

import numpy as np
import pytest
from scipy import fft, ndimage

from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.geometry.outline import bright
from bids_jtvmpm.images.reading import read_headers, read_stack
from bids_jtvmpm.maps.reading import read_acquisition
from bids_jtvmpm.noise.model import estimate_noise
from bids_jtvmpm.noise.survey import survey
from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.settings import Settings

SHAPE = (20, 60, 60)
Z, Y, X = np.indices(SHAPE) - np.reshape(SHAPE, (3, 1, 1, 1)) / 2
RADIUS = np.hypot(Y, X)
TISSUE = np.select([RADIUS < 9, RADIUS < 21, RADIUS < 22], [1, 1.3, 0.1], 0)
UNEVEN = 1 + 0.8 * np.exp(-((RADIUS / 18) ** 2))


def scan(echoes=6, channels=1, snr=20, sigma=1.0, tissue=TISSUE, zerofill=False, fat=0, seed=0):
    rng, times = np.random.default_rng(seed), 0.003 * np.arange(1, echoes + 1).reshape(-1, 1, 1, 1)
    signal = (
        snr * tissue * np.exp(-20 * times) * (1 + fat * (np.sin(X * Y) > 0) * np.exp(2700j * times))
    )
    noise = rng.standard_normal((channels, *signal.shape, 2), np.float32).view(np.complex64)[..., 0]
    if zerofill:
        kept = np.outer(*[np.abs(fft.fftfreq(60)) < 0.375] * 2)
        noise = fft.ifft2(fft.fft2(noise) * kept) / np.sqrt(kept.mean())
    noise = noise * sigma
    return np.float32(
        7 * np.sqrt(np.abs(noise[0] + signal) ** 2 + np.square(np.abs(noise[1:])).sum(0))
    )


def estimate(*stacks, **given):
    grid = Grid(stacks[0].shape[1:], np.eye(4))
    return estimate_noise([survey(stack, grid) for stack in stacks], **given), grid


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"snr": 5},
        {"snr": 300, "fat": 0.3},
        {"channels": 8, "sigma": UNEVEN},
        {"channels": 16, "snr": 30, "zerofill": True},
        {"echoes": 3, "channels": 4},
        {"echoes": 2},
        {"echoes": 1},
        {"echoes": 1, "channels": 8, "snr": 40},
        {"tissue": TISSUE + 0.08 * np.roll(TISSUE, 30, 1)},
    ],
    ids=lambda options: "-".join(options),
)
def test_sigma_and_channels(options):
    (noise,), grid = estimate(scan(**options))
    ratio = (noise.field.extended_to(grid) / (7 * options.get("sigma", 1)))[RADIUS < 18]
    assert np.percentile(ratio, [5, 95]) == pytest.approx([1, 1], abs=0.08)
    assert noise.channels.count == pytest.approx(options.get("channels", 1), rel=0.1)


@pytest.mark.parametrize("share", [0.5, 0.66])
def test_zero_filling_on_all_axes_lowers_no_sigma(share):
    rng, kept = np.random.default_rng(0), np.ones(SHAPE, bool)
    for frequencies in np.meshgrid(*map(fft.fftfreq, SHAPE), indexing="ij"):
        kept &= np.abs(frequencies) < share / 2
    white = rng.standard_normal((4, 8, *SHAPE, 2)).view(complex)[..., 0]
    coils = fft.ifftn(fft.fftn(white, axes=(2, 3, 4)) * kept, axes=(2, 3, 4)) / np.sqrt(kept.mean())
    coils[0] += 20 * TISSUE * np.exp(-0.05 * np.arange(8)).reshape(-1, 1, 1, 1)
    (noise,), _ = estimate(np.float32(np.linalg.norm(coils, axis=0)))
    assert noise.sigma == pytest.approx(1, rel=0.03)
    assert noise.channels.count == pytest.approx(4, rel=0.1)


def test_one_slice():
    (noise,), _ = estimate(scan(channels=4)[:, :1])
    assert (noise.sigma, noise.channels.count) == pytest.approx((7, 4), rel=0.12)


def test_normalisation_shows_in_a_single_echo():
    field = 1 + 1.2 * np.exp(-((RADIUS / 25) ** 2))
    (noise,), grid = estimate(scan(1, tissue=RADIUS < 26, snr=60, sigma=field))
    assert np.median((noise.field.extended_to(grid) / field)[RADIUS < 18]) == pytest.approx(
        7, rel=0.12
    )


@pytest.mark.parametrize(
    ("stack", "words"),
    [
        (lambda: scan(channels=8) * (RADIUS < 21), "no air"),
        (lambda: scan(tissue=1 + RADIUS / 99), "no air"),
        (lambda: scan(1, tissue=1 + RADIUS / 99), "no air"),
        (lambda: scan() * np.where(RADIUS < 22, 1, 0.1).astype("f"), "suppressed"),
        # A crop of a brain whose CSF is dark, and hardly decays.
        (
            lambda: np.where(
                RADIUS < 21,
                scan(),
                np.concatenate([scan(1, tissue=0.35 + 0 * X, seed=k) for k in range(6)]),
            ),
            "tissue",
        ),
    ],
)
def test_without_true_air_the_channels_are_unknown_and_sigma_holds(stack, words):
    (noise,), _ = estimate(stack())
    assert (noise.channels.count, words in noise.channels.source) == (None, True)
    assert noise.sigma == pytest.approx(7, rel=0.1)


def test_anatomy_does_not_raise_the_sigma_of_a_masked_single_echo():
    texture = np.random.default_rng(1).normal(1, 0.05, SHAPE) ** (X > -8)
    (noise,), _ = estimate(scan(1, snr=100, tissue=texture) * (RADIUS < 25))
    assert (noise.sigma, noise.source) == (pytest.approx(7, rel=0.25), "the flattest tissue")


@pytest.mark.parametrize("fluid", [10, 30])
def test_dark_flat_ventricles_of_a_single_echo_are_no_air(fluid):
    texture = np.random.default_rng(1).normal(100, 5, SHAPE)
    stack = scan(1, snr=1, tissue=np.where(RADIUS < 12, fluid, texture))
    assert estimate(stack * (RADIUS < 27))[0][0].channels.count is None


def test_an_image_interpolated_to_twice_its_matrix_keeps_its_sigma():
    coarse = scan(1, tissue=1 + 0 * X)
    fine = ndimage.zoom(coarse, (1, 1, 2, 2), order=5, grid_mode=True, mode="reflect")
    grid = Grid(fine.shape[1:], np.diag([4, 1, 1, 1]))
    assert estimate_noise([survey(fine, grid)])[0].sigma == pytest.approx(7, rel=0.25)


def test_series_share_their_channels_unless_they_plainly_differ():
    first, masked = scan(channels=8), scan(channels=8, snr=14, seed=1) * (RADIUS < 21)
    found, _ = estimate(first, masked)
    assert found[1].channels.count == found[0].channels.count == pytest.approx(8, rel=0.1)
    assert found[1].sigma == pytest.approx(7, rel=0.04)
    assert estimate(first, scan(seed=2))[0][1].channels.count == 1


def test_given_values_replace_the_estimates():
    (noise,), _ = estimate(scan(channels=8), sigmas=[7.5], channels=5)
    assert (noise.sigma, noise.source, noise.channels.count) == (7.5, "--sigma", 5)
    assert np.all(noise.field.data == 7.5)
    assert noise.measured_channels == pytest.approx(8 * (7 / 7.5) ** 2, rel=0.05)


@pytest.mark.parametrize("shape", [(3, 4, 4, 4), (1, 1, 1, 1), (6, 1, 1, 200), (2, 9, 9, 9)])
def test_constant_images_give_a_small_positive_sigma(shape):
    assert 0 < estimate(np.full(shape, 5, np.float32))[0][0].sigma < 0.01


def real(*groups):
    headers = [read_headers(sorted(paths, key=lambda p: (len(p.name), p.name))) for paths in groups]
    return estimate_noise([survey(read_stack(own), own[0].grid) for own in headers])


def test_real_scans(data):
    (brain,) = real((data / "chen-megre/sub-01").rglob("*.nii.gz"))
    assert brain.sigma == pytest.approx(3.1, rel=0.3)
    (rat,) = real((data / "rat-megre").rglob("*.nii.gz"))
    true = json.loads(next((data / "rat-megre").rglob("*MEGRE.json")).read_text())["TrueSigma"]
    assert (rat.sigma, rat.channels.count) == (pytest.approx(true, rel=0.1), 1)
    off, on = real(*([path] for path in sorted((data / "sct-mts").rglob("*.nii.gz"))))
    assert [off.sigma, on.sigma] == pytest.approx([19, 19], rel=0.11)
    (field_map,) = real((data / "hmri-calibration").rglob("*magnitude?.nii.gz"))
    assert field_map.channels.count > 25


def box_of_tissue(image, spacing):
    """Return the slices of a box that is a sixth of the image across, and holds only tissue."""
    sides = np.rint((spacing * image.shape).max() / 6 / spacing).astype(int).clip(4, image.shape)
    tissue = bright(ndimage.uniform_filter(np.float32(image), 3), 0.25)
    share = ndimage.uniform_filter(np.float32(tissue), sides, mode="constant")
    centres = np.argwhere(share > 0.98 * share.max())
    first = (centres[len(centres) // 2] - sides // 2).clip(0)
    return tuple(map(slice, first, first + sides))


@pytest.mark.parametrize(
    "name",
    [
        "chen-megre",
        "rat-megre",
        "ukat-megre",
        "megre-crop",
        "sct-mts",
        "rocket-vfa",
        "qmrlab-mts",
        "qmrlab-vfa",
    ],
)
def test_a_crop_to_tissue_alone_keeps_sigma_and_has_no_air(data, name):
    images = read_acquisition(discover(data / name, Settings(b1="none"))[0], 1)
    echoes, grid = images.echoes[0], images.headers[0].grid
    box = box_of_tissue(echoes[0], grid.spacing)
    part = echoes[:, *box]
    (whole,) = estimate_noise([survey(echoes, grid)])
    (crop,) = estimate_noise([survey(part, Grid(part.shape[1:], grid.affine))])
    assert crop.sigma == pytest.approx(np.median(whole.field.extended_to(grid)[box]), rel=0.5)
    assert (crop.channels.count, crop.air_in_view) == (None, False)
