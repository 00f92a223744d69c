"""A σ map, a noise floor, air, repeats, and series that disagree."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.solver.data.disagreement import weigh_by_agreement
from bids_jtvmpm.solver.data.packing import scale_echoes

SHAPE, TIMES, SPACING = (16, 40, 48), 0.0025 * np.arange(1, 9), (1, 1, 1)
Z, Y, X = np.indices(SHAPE)
HEAD = np.hypot(Y - 20, X - 24) < 17
SIGMA = 20 + X / 2


def scan(level=500.0, r2star=20.0, channels=1, sigma=25.0, seed=0):
    signal = level * np.exp(-TIMES.reshape(-1, 1, 1, 1) * r2star) * np.ones(SHAPE)
    power = np.random.default_rng(seed).noncentral_chisquare(2 * channels, (signal / sigma) ** 2)
    return Series(sigma * np.sqrt(power), TIMES, sigma, channels=channels)


@pytest.mark.parametrize("options", [{"method": "nlls"}, {}, {"refit": True}])
def test_chi_removes_the_floor_under_uneven_noise(options):
    series = [scan(channels=16, sigma=SIGMA)]
    chi, gauss = (fit_estatics(series, SPACING, likelihood=k, **options) for k in ("auto", "gauss"))
    assert np.mean(gauss.r2star) < 0.85 * 20
    for part in (X < 16, X > 32):
        assert np.mean(chi.r2star[part]) == pytest.approx(20, rel=0.015)
        assert np.mean(chi.intercepts[0][part]) == pytest.approx(500, rel=0.005)


def test_standard_errors_follow_the_sigma_map_and_the_floor():
    fit = fit_estatics([scan(channels=16, sigma=SIGMA)], SPACING, method="nlls")
    error = (fit.precision[1] - fit.coupling[0] ** 2 / fit.precision[0]) ** -0.5
    for part in (X < 16, X > 32):
        assert np.mean((np.abs(fit.r2star - 20) < 1.96 * error)[part]) == pytest.approx(
            0.95, abs=0.012
        )


def test_chi_needs_the_channels():
    with pytest.raises(ValueError, match="channels"):
        fit_estatics([dataclasses.replace(scan(), channels=None)], SPACING, likelihood="chi")


def test_sixteen_bits_change_nothing_unless_they_would_add_noise():
    series, ones = scan(), np.ones(SHAPE, np.float32)
    series.echoes[2, 3, 4, 5] = np.nan
    echoes, quantum = scale_echoes(series.echoes, ones, 25, pack=True, overwrite=False, threads=2)
    packed = dataclasses.replace(series, echoes=echoes, quantum=quantum)
    assert (packed.echoes.dtype, packed.echoes[2, 3, 4, 5]) == (np.uint16, 0)
    np.testing.assert_allclose(
        *(fit_estatics([one], SPACING).r2star for one in (series, packed)), atol=2e-3
    )
    assert (
        scale_echoes(series.echoes, ones, 0.01, pack=True, overwrite=False, threads=2)[0].dtype
        == np.float32
    )


@pytest.mark.parametrize("channels", [1, 32])
def test_air_is_left_out_and_does_not_touch_the_tissue(channels):
    fit = fit_estatics([scan(500 * HEAD, channels=channels)], SPACING, skip_air=True)
    np.testing.assert_array_equal(fit.observed[0][HEAD], True)
    assert fit.observed[0][~HEAD].mean() < 0.002
    rim = HEAD & ~ndimage.binary_erosion(HEAD, border_value=1)
    assert fit.intercepts[0][rim].mean() == pytest.approx(500, rel=0.005)


def test_one_step_undoes_the_prior():
    rates = np.where(X % 8 == 0, 40.0, 20.0)
    fit = fit_estatics([scan(r2star=rates)], SPACING)
    assert fit.r2star[rates > 30].mean() < 36
    assert (fit.r2star + fit.step[-1])[rates > 30].mean() == pytest.approx(40, rel=0.02)


def test_a_repeat_counts_like_further_echoes():
    first, second = scan(), scan(sigma=50.0, seed=1)
    fit = fit_estatics([first, dataclasses.replace(second, repeats=0)], SPACING, method="loglin")
    assert len(fit.intercepts) == 1
    single = fit_estatics([first], SPACING, method="loglin")
    assert fit.r2star.std() / single.r2star.std() == pytest.approx(1 / np.sqrt(1.25), rel=0.03)
    assert np.median(fit.intercepts) == pytest.approx(500, rel=0.005)
    with pytest.raises(ValueError, match="earlier series"):
        fit_estatics([dataclasses.replace(first, repeats=0)], SPACING)


def test_no_say_in_the_decay_keeps_the_level():
    wrong = dataclasses.replace(scan(300, 30, seed=1), decay_weight=np.zeros(SHAPE))
    fit = fit_estatics([scan(), wrong], SPACING, method="nlls")
    assert fit.r2star.mean() == pytest.approx(20, rel=0.01)
    middle = 0.0098  # its signal-weighted mean echo time
    assert fit.intercepts[1].mean() == pytest.approx(300 * np.exp(-10 * middle), rel=0.01)


RIPPLES = np.sin(X / 1.5) * np.sin(Y / 3)


@pytest.mark.parametrize("count", [2, 3])
def test_the_series_that_ripples_loses_its_say_and_a_smooth_difference_does_not(count):
    clean = [scan(seed=0), scan(r2star=21 + X / 40, seed=1), scan(300, seed=2)][:count]
    same, found = weigh_by_agreement(clean, 2)
    assert all(one.decay_weight is None for one in same)
    shaken = [clean[0], scan(r2star=20 + 8 * RIPPLES, seed=1), *clean[2:]]
    weighted, found = weigh_by_agreement(shaken, 2)
    assert [one.share > 0.5 for one in found] == [False, True, False][:count]
    before, after = (fit_estatics(s, SPACING).r2star.std() for s in (shaken, weighted))
    assert after < 0.6 * before


def test_a_border_that_only_one_series_shows_is_no_disagreement():
    scalp = ~HEAD
    without_scalp = [scan(500 * HEAD, sigma=5, seed=seed) for seed in (0, 1)]
    with_scalp = scan(500 + 500 * scalp, 20 + 40 * scalp, sigma=5, seed=2)
    _, found = weigh_by_agreement([*without_scalp, with_scalp], 1)
    assert [one.share for one in found] == [0, 0, 0]


def test_a_dim_series_is_not_judged_and_hides_no_other():
    patch = (abs(Y - 19.5) < 8) & (abs(X - 23.5) < 8)
    dim = scan(np.where(patch, 500, 50), seed=2)
    _, found = weigh_by_agreement([scan(), scan(r2star=20 + 8 * RIPPLES, seed=1), dim], 1)
    assert [one and one.share > 0.5 for one in found] == [False, True, None]


def test_a_partial_series_does_not_enlarge_the_share_of_a_local_fault():
    local = scan(r2star=20 + 8 * RIPPLES * (X < 12), seed=1)
    whole, partial = (
        weigh_by_agreement([scan(), local, scan(500 * in_view, seed=2)], 1)[1][1].share
        for in_view in (X >= 0, X < 24)
    )
    assert 0.2 < partial < 1.4 * whole  # counted in the half that is in view, it would double


def test_a_clean_repeat_heals_the_intercept():
    spoilt = scan(500 * (1 + 0.08 * RIPPLES), 20 + 8 * RIPPLES, seed=1)
    series = [scan(300), spoilt, dataclasses.replace(scan(seed=2), repeats=1)]
    healed, alone = (
        fit_estatics(s, SPACING).intercepts[1].std()
        for s in (weigh_by_agreement(series, 1)[0], [series[0], scan(seed=2)])
    )
    assert healed < 1.15 * alone


@pytest.mark.parametrize("resampling", ["model", "sinc"])
def test_a_moved_series_keeps_its_weight(resampling):
    faster = dataclasses.replace(scan(r2star=40, seed=1), to_grid=np.eye(4) + 0.3 * np.eye(4, k=3))
    series = [scan(), dataclasses.replace(faster, weight=0.01)]
    fit = fit_estatics(series, SPACING, resampling=resampling)
    assert np.median(fit.r2star) == pytest.approx(20, rel=0.03)


def test_an_echo_that_stands_for_several_gives_their_fit_and_their_precision():
    twice = [scan(channels=4, seed=seed).echoes for seed in (0, 1)]
    apart = Series(np.concatenate(twice), np.tile(TIMES, 2), 25.0, channels=4)
    joined = Series(np.hypot(*twice) / np.sqrt(2), TIMES, 25.0, channels=4, echo_counts=[2] * 8)
    theirs, ours = (fit_estatics([one], SPACING) for one in (apart, joined))
    assert ours.r2star.mean() == pytest.approx(theirs.r2star.mean(), rel=0.002)
    np.testing.assert_allclose(ours.precision, theirs.precision, rtol=0.03)


def test_a_fast_decay_does_not_stand_in_for_darkness():
    ball = np.hypot(np.hypot(Z - 8, Y - 20), X - 24) < 4.5
    fit = fit_estatics([scan(np.where(ball, 200, 650), np.where(ball, 100, 20))], SPACING)
    assert np.median(fit.r2star[ball]) == pytest.approx(100, rel=0.1)
    assert (fit.r2star + fit.step[-1])[ball].mean() == pytest.approx(100, rel=0.05)
