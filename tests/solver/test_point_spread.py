"""The model of a series with larger voxels, against Fourier transforms and finite differences."""

import dataclasses

import numpy as np
import pytest
from scipy import signal, stats

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.geometry.grid import IDENTITY, Grid
from bids_jtvmpm.solver.data.data_term import linearise
from bids_jtvmpm.solver.data.disagreement import weigh_by_agreement
from bids_jtvmpm.solver.data.likelihoods import CHI, GAUSS
from bids_jtvmpm.solver.data.point_spread import PointSpread
from bids_jtvmpm.solver.domain import Domain
from bids_jtvmpm.solver.problem import Quadratic

SINC, TIMES = ("sinc",) * 3, 0.003 * np.arange(1, 7)


def coarse(echoes, steps, first=(0, 0, 0), profiles=SINC, sigma=1.0, **fields):
    to_grid = np.diag([*steps, 1.0])
    to_grid[:3, 3] = first
    return Series(echoes, TIMES[: len(echoes)], sigma, to_grid, point_spread=profiles, **fields)


def operator(shape, samples, *geometry):
    return PointSpread.of(coarse(np.ones((1, *samples)), *geometry), Grid(shape, IDENTITY))


@pytest.mark.parametrize("seed", range(8))
def test_the_adjoint_is_the_adjoint(seed):
    rng = np.random.default_rng(seed)
    geometry = rng.uniform(0.6, 3, 3), rng.uniform(-1.5, 1.5, 3), rng.choice(["sinc", "box"], 3)
    spread = operator((9, 12, 14), (5, 7, 6), *geometry[:2], tuple(geometry[2]))
    image = rng.standard_normal((9, 12, 14), np.float32)[spread.voxels]
    samples = rng.standard_normal((5, 7, 6), np.float32)[spread.samples]
    there, back = spread.forward(image, threads=2), spread.adjoint(samples)
    assert np.vdot(there, samples) == pytest.approx(np.vdot(image, back), abs=1e-4)
    np.testing.assert_allclose(spread.forward(np.ones_like(image)), 1, atol=1e-5)
    np.testing.assert_array_equal(there, spread.forward(image))


def test_a_3d_scan_keeps_the_centre_of_k_space():
    image = np.zeros((62, 5, 63), np.float32)  # so that no frequency lies on the very edge
    image[24:40, :, 24:40] = np.random.default_rng(0).random((16, 5, 16))
    cropped = signal.resample(signal.resample(image, 31, axis=0), 21, axis=2)
    spread = operator(image.shape, cropped.shape, (2, 1, 3))
    seen = spread.forward(image[spread.voxels])
    inner = np.s_[8:-8, :, 6:-6]
    assert np.std((seen - cropped)[inner]) < 0.025 * np.std(cropped[inner])


def test_a_2d_slice_is_the_mean_across_its_thickness():
    def wave(z):
        return np.cos(np.pi * 5 * (z + 0.5) / 24)

    finely = wave((np.arange(2400, dtype=np.float32) + 0.5) / 100 - 0.5)
    image = finely.reshape(24, 1, 1, -1).mean(-1)
    spread = operator(image.shape, (6, 1, 1), (4, 1, 1), (1.5, 0, 0), ("box", "sinc", "sinc"))
    means = finely.reshape(6, -1).mean(1)
    np.testing.assert_allclose(spread.forward(image).ravel(), means, atol=1e-4)


@pytest.mark.parametrize("channels", [None, 1, 6])
def test_the_gradient_agrees_with_finite_differences(channels):
    rng, shape, samples = np.random.default_rng(0), (4, 3, 6), (2, 3, 3)
    echoes = rng.uniform(4, 9, (3, *samples))
    echoes[1, 0, 1, 2] = 0
    log_gain, weight = rng.normal(0, 0.1, samples), rng.uniform(0.5, 1, samples)
    series = coarse(
        echoes, (2, 1, 1.7), (0.3, 0, 0.6), log_gain=log_gain, weight=weight, channels=channels
    )
    spread = PointSpread.of(series, Grid(shape, IDENTITY))
    inside = np.ones(shape, bool)
    inside[0, 0, :2] = False

    def cost(theta):
        total = 0
        for t, echo in zip(TIMES, echoes, strict=False):
            mixed = (np.exp(theta[:, :, 0] - t * theta[:, :, 1]) * inside)[spread.voxels]
            mixed = np.einsum("az,bx,zyx->ayb", spread.matrices[0], spread.matrices[2], mixed)
            mixed = np.abs(mixed) * np.exp(log_gain)
            costs = (mixed - echo) ** 2 / 2
            if channels:
                costs = -stats.ncx2.logpdf(np.maximum(echo, 1) ** 2, 2 * channels, mixed**2)
            total += (weight * costs)[echo > 0].sum()
        return total

    def ours(theta):
        quadratic, kind = Quadratic.zeros(theta.shape), CHI if channels else GAUSS
        value = linearise([series], np.float32(theta), quadratic, kind, Domain.of(inside), 2)
        product = quadratic.diagonal * theta + quadratic.coupling * theta[:, :, ::-1]
        return value, product - quadratic.rhs

    theta = np.stack([rng.normal(2, 0.2, shape), rng.normal(20, 4, shape)], 2)
    steps = 1e-5 * np.eye(theta.size).reshape(-1, *theta.shape)
    expected = [(cost(theta + step) - cost(theta - step)) / 2e-5 for step in steps]
    value, gradient = ours(theta)
    np.testing.assert_allclose(gradient.ravel(), expected, rtol=2e-3, atol=5e-3)
    change = cost(1.1 * theta) - cost(theta)
    assert ours(1.1 * theta)[0] - value == pytest.approx(change, rel=1e-3)


def striped_head(ripple=0.0):
    """Return two fine series and a coarse one of two tissues, and the last one's intercept."""
    rng = np.random.default_rng(0)
    z, y, x = np.indices((32, 32, 48))
    white = np.sin(x / 1.9 + y / 5) + np.sin(z / 2.3) > 0

    def echoes(intercept, rate):
        return intercept * np.exp(-np.multiply.outer(TIMES, rate))

    def noisy(clean, sigma):
        return clean + rng.normal(0, sigma, clean.shape)

    rate, truth = np.where(white, 28, 12), np.where(white, 28.0, 44.0)
    fine = [
        Series(noisy(echoes(np.where(white, *pair), rate), 1), TIMES, 1.0)
        for pair in ((40, 48), (50, 32))
    ]
    cropped = echoes(truth, rate + ripple * np.sin(y / 1.5))
    cropped = signal.resample(signal.resample(cropped, 16, axis=1), 24, axis=3)
    return [*fine, coarse(noisy(cropped, 0.5), (2, 1, 2), sigma=0.5)], truth


def test_the_point_spread_restores_edges_that_a_point_leaves_blurred():
    series, truth = striped_head()
    as_points = [*series[:2], dataclasses.replace(series[2], point_spread=None)]

    def error(series, **options):
        fit = fit_estatics(series, (1, 1, 1), **options)
        assert fit.converged and fit.observed[:, :-1, :, :-1].all()
        return np.sqrt(np.mean((fit.intercepts[2] - truth)[3:-3, :, 3:-3] ** 2))

    assert error(series) < 0.8 * error(as_points)
    # At this SNR the error is the unseen detail, which a refit cannot know better.
    assert error(series, refit=True) == pytest.approx(error(series), rel=0.03)
    assert error(series) < error(series, method="nlls")


def test_a_coarse_series_is_blamed_for_motion_only_if_it_has_ripples():
    assert weigh_by_agreement(striped_head()[0], 1)[1][2].share < 0.02
    series = striped_head(ripple=8)[0]
    weighted, disagreements = weigh_by_agreement(series, 1)
    assert [one.share > 0.5 for one in disagreements] == [False, False, True]
    ripples = [
        np.std(fit_estatics(one, (1, 1, 1)).r2star - fit_estatics(series[:2], (1, 1, 1)).r2star)
        for one in (series, weighted)
    ]
    assert ripples[1] < 0.7 * ripples[0]


def test_the_only_fine_series_is_judged_among_the_coarse_ones():
    series = striped_head()[0]
    ripples = np.exp(-np.multiply.outer(TIMES, 8 * np.sin(np.indices(series[0].shape)[1] / 1.5)))
    shaken = dataclasses.replace(series[0], echoes=series[0].echoes * ripples)
    disagreements = weigh_by_agreement([shaken, series[2], series[2]], 1)[1]
    assert [one.share > 0.5 for one in disagreements] == [True, False, False]


def test_a_point_spread_needs_parallel_axes():
    turned = np.eye(4) + 0.1 * np.eye(4, k=1)
    for to_grid, profiles in ((turned, SINC), (None, SINC), (np.eye(4), ("gauss",) * 3)):
        with pytest.raises(ValueError, match="point_spread"):
            Series(np.ones((1, 4, 4, 4)), [0.002], 1.0, to_grid, point_spread=profiles)
