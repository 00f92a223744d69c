"""L against sums of squares whose floor is known: simulated arrays, and real coils with GRAPPA."""

import numpy as np
import pytest
from scipy import fft, ndimage

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.noise.evidence import with_evidence
from bids_jtvmpm.noise.model import estimate_noise
from bids_jtvmpm.noise.survey import survey

SHAPE, VOXEL = (10, 104, 104), 2.0
_, Y, X = (np.indices(SHAPE) - np.reshape(SHAPE, (3, 1, 1, 1)) / 2) * VOXEL
DEPTH = 80 - np.hypot(Y, X)
HEAD, SKULL, BRAIN = DEPTH > 0, (DEPTH > 7) & (DEPTH < 14), DEPTH > 14
TIMES = 0.0023 * np.arange(1, 9)
ARRAY = 1 + 1.2 * np.exp(-DEPTH.clip(0) / 30)  # its sensitivity falls inwards


def scan(coils=32, along=4.0, snr=18, skull=True, ghost=0.0, echoes=8, array=ARRAY, seed=0):
    """The first coil holds the signal, and has ``along`` times the variance of the others, of 1."""
    rng, tissue = np.random.default_rng(seed), HEAD & ~(SKULL & skull)
    level = snr * np.sqrt(np.median(along)) * array * tissue
    level = level + ghost * np.roll(level, 40, 1) * rng.rayleigh(0.7, SHAPE) * ~tissue
    signal = level * np.exp(-20 * TIMES[:echoes]).reshape(-1, 1, 1, 1)
    real, imaginary = np.sqrt(along) * rng.standard_normal((2, *signal.shape))
    across = rng.chisquare(2 * coils - 2, signal.shape) if coils > 1 else 0
    return np.float32(10 * np.sqrt((signal + real) ** 2 + imaginary**2 + across))


def estimate(*stacks, **given):
    grid = Grid(SHAPE, np.diag([VOXEL] * 3 + [1]))
    return estimate_noise([survey(np.float32(stack), grid) for stack in stacks], **given)


@pytest.mark.parametrize(
    ("stack", "true", "source"),
    [
        pytest.param(lambda: scan(), 8.75, "air", id="accelerated"),
        pytest.param(lambda: scan(64, 9), 8, "air", id="twice accelerated"),
        pytest.param(lambda: scan(snr=8), 8.75, "air", id="low SNR"),
        pytest.param(lambda: scan(snr=80), 8.75, "air", id="high SNR"),
        pytest.param(lambda: scan(echoes=3), 8.75, "air", id="three echoes"),
        pytest.param(lambda: scan(skull=False), 8.75, "air", id="no bone"),
        pytest.param(lambda: scan(ghost=0.05), 8.75, "air", id="ghosts"),
        pytest.param(lambda: scan() / ARRAY, 8.75, "air", id="normalised"),
        pytest.param(lambda: scan() * (HEAD | (Y < 30)), 8.75, "air", id="defaced"),
        pytest.param(lambda: scan() * HEAD, 8.75, "bone", id="masked"),
        pytest.param(lambda: scan() * HEAD / ARRAY, 8.75, "bone", id="masked and normalised"),
        pytest.param(lambda: scan(32, 1), 32, "air", id="not accelerated"),
        pytest.param(lambda: scan(8, 1) / ARRAY, 8, "air", id="not accelerated, normalised"),
        pytest.param(lambda: scan(1, 1), 1, "air", id="one channel"),
        pytest.param(lambda: scan(echoes=1), 8.75, "air", id="one echo"),
    ],
)
def test_l_gives_the_floor_of_the_brain(stack, true, source):
    (noise,) = estimate(stack())
    assert 0.85 * true < noise.channels.count < 1.1 * true
    assert noise.channels.source == source


@pytest.mark.parametrize(("skull", "array"), [(True, ARRAY), (False, ARRAY), (True, 1)])
def test_correlated_coils_raise_sigma_inwards_but_not_the_floor(skull, array):
    along = 2 + 6 * (DEPTH.clip(0) / 80)
    (noise,) = estimate(scan(along=along, skull=skull, array=array))
    true = np.median((1 + 31 / along)[BRAIN])
    assert noise.channels.count == pytest.approx(true, rel=0.2)


def test_the_ghosts_of_one_series_leave_the_floor_of_all():
    found = estimate(scan(), scan(ghost=0.3, seed=1), scan(snr=11, seed=2))
    assert [one.channels.count for one in found] == pytest.approx([8.75] * 3, rel=0.07)


def test_with_neither_air_nor_bone_the_floor_is_unknown_but_bounded():
    (noise,) = estimate(scan(snr=7) * BRAIN)
    assert noise.channels.count is None
    assert 8.75 < noise.most_channels < 50


def test_a_masked_single_echo_allows_its_true_channels():
    (noise,) = estimate(scan(4, 1, echoes=1) * HEAD)
    assert 4 < noise.most_channels < 8


@pytest.mark.parametrize("echoes", [(8, 1, 1), (2, 1, 1), (1, 1, 8)])
def test_series_whose_sigma_is_found_in_different_ways_each_keep_their_floor(echoes):
    texture = np.random.default_rng(3).normal(1, 0.1, SHAPE) ** (HEAD & (X > 0))
    for noise in estimate(*(scan(echoes=n, seed=k) * texture for k, n in enumerate(echoes))):
        assert 2 * noise.channels.count * noise.sigma**2 == pytest.approx(7000, rel=0.15)


def test_the_floor_stays_what_it_is_under_another_sigma():
    counts = [estimate(scan(), sigmas=[sigma])[0].channels.count for sigma in (20, 30, 200)]
    assert counts[:2] == pytest.approx([8.75, 8.75 / 1.5**2], rel=0.07)
    assert counts[2] is None


def proven(*stacks, weightings=(1, 1)):
    grid = Grid(SHAPE, np.diag([VOXEL] * 3 + [1]))
    surveys = [survey(np.float32(stack), grid) for stack in stacks]
    noises = with_evidence(estimate_noise(surveys), surveys, weightings[: len(stacks)])
    return [noise.channels.count is not None for noise in noises]


def test_a_floor_needs_a_skull_another_contrast_or_the_moments_of_one_channel():
    assert proven(scan()) == proven(scan() * HEAD) == proven(scan(echoes=1)) == [True]
    assert proven(scan(1, 1, skull=False)) == [True]
    plain = scan(skull=False), scan(skull=False, seed=1)
    assert proven(*plain) == [False, False]
    assert proven(*plain, weightings=(1, 12)) == [True, True]
    assert proven(plain[0], 2 * plain[1], weightings=(1, 12)) == [True, True]  # another gain
    assert proven(plain[0], scan(16, 2, skull=False), weightings=(1, 12)) == [False, False]


def grappa(k_space, calibration):
    """Fill the odd lines of (..., X, Y, coils) k-space from the 3 × 2 even samples around each."""

    def sources(k):
        shifts = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 1)]
        return np.concatenate([np.roll(k, shift, (-3, -2)) for shift in shifts], -1)

    centre = np.ix_(np.arange(-16, 16), np.arange(-16, 16))
    known, wanted = (
        part[centre].reshape(32 * 32, -1) for part in (sources(calibration), calibration)
    )
    filled = k_space.copy()
    filled[..., 1::2, :] = sources(k_space)[..., 1::2, :] @ np.linalg.lstsq(known, wanted)[0]
    return filled


@pytest.mark.parametrize("name", ["chiew_16ch", "espirit_8ch"])
def test_real_coils_with_grappa_give_the_true_decay(data, name):
    rng, plane = np.random.default_rng(0), {"axes": (-3, -2), "norm": "ortho"}
    k_space = fft.ifftshift(np.load(data / f"coil-heads/{name}.npz")["kspace"], (0, 1))
    coils = fft.fftshift(fft.ifftn(k_space, **plane), (0, 1))
    image = np.linalg.norm(coils, axis=-1)
    head = ndimage.binary_closing(image > 0.15 * np.percentile(image, 99), iterations=3)
    head = ndimage.binary_fill_holes(head)
    air = coils[~ndimage.binary_dilation(head, iterations=8)]
    coils = coils @ np.linalg.inv(np.linalg.cholesky(air.T @ air.conj())).T * head[..., None]
    image = np.linalg.norm(coils, axis=-1)
    k_space = np.complex64(fft.fftn(coils * 20 / np.median(image[head]), **plane))

    def noisy(signal, *slices):
        parts = rng.standard_normal((*slices, *signal.shape, 2), np.float32)
        return signal + parts.view(np.complex64)[..., 0]

    calibration, echoes = noisy(k_space), []
    for time in TIMES:
        filled = grappa(noisy(k_space * np.float32(np.exp(-20 * time)), 4), calibration)
        echoes.append(np.linalg.norm(fft.ifftn(filled, **plane), axis=-1))
    echoes, grid = np.float32(echoes), Grid((4, *head.shape), np.eye(4))
    surveys = [survey(echoes, grid)]
    (noise,) = with_evidence(estimate_noise(surveys), surveys, [1])
    tissue = ndimage.binary_erosion(head, iterations=6) & (image > np.median(image[head]) / 2)

    def decay(channels):
        series = Series(echoes, TIMES, noise.field.extended_to(grid), channels=channels)
        return fit_estatics([series], (1, 1, 1), skip_air=True).r2star[:, tissue].mean()

    assert decay(noise.channels.count) == pytest.approx(20, rel=0.03)
    assert decay(None) < 19.4 < 20.6 < decay(noise.air.moment_channels)
