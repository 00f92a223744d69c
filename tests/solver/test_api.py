"""What callers really pass to the fit on arrays."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm import Contrast, Series, fit_estatics
from tests.solver.reference import SPACING, problem
from tests.solver.test_noise_and_repeats import SHAPE, TIMES, scan
from tests.solver.test_point_spread import striped_head


def test_complex_echoes_count_by_their_magnitudes():
    series = scan()
    turning = series.echoes * np.exp(40j * TIMES).reshape(-1, 1, 1, 1)
    ours = fit_estatics([dataclasses.replace(series, echoes=turning)], SPACING)
    np.testing.assert_allclose(ours.r2star, fit_estatics([series], SPACING).r2star, atol=1e-2)


def test_the_channels_of_one_series_are_used_though_another_has_none():
    plain = dataclasses.replace(scan(900, seed=1), channels=None)
    fit = fit_estatics([scan(300, channels=16), plain], SPACING)
    assert fit.intercepts[0].mean() == pytest.approx(300, rel=0.01)
    assert fit.r2star.mean() == pytest.approx(20, rel=0.01)


def test_lambdas_and_shape_may_be_arrays():
    series = problem()
    ours = fit_estatics(
        series, np.array(SPACING), lambdas=np.array([20, 0.1]), shape=np.array(series[0].shape)
    )
    theirs = fit_estatics(series, SPACING, lambdas=(20, 0.1))
    np.testing.assert_array_equal(ours.r2star, theirs.r2star)
    assert ours.lambdas == (20, 0.1)


def test_a_moved_series_of_high_snr_does_not_ring():
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.standard_normal(SHAPE), 0.9, mode="wrap")
    truth = 60 * np.exp(0.15 * texture / texture.std())
    shifted = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(truth), -0.5)).real
    decay = np.exp(-20 * TIMES).reshape(-1, 1, 1, 1)
    to_grid = np.eye(4)
    to_grid[:3, 3] = 0.5
    series = [
        Series(rng.normal(truth * decay), TIMES, 1.0),
        Series(rng.normal(shifted * decay), TIMES, 1.0, to_grid),
    ]

    def error(weight):
        moved = dataclasses.replace(series[1], interpolation_weight=weight)
        fit = fit_estatics([series[0], moved], (1, 1, 1))
        return np.std((fit.intercepts[1] - truth)[2:-2, 2:-2, 2:-2])

    by_the_rule = 55**2 / (len(TIMES) * np.median(series[0].echoes[0]) ** 2)
    assert error(1) == pytest.approx(error(by_the_rule), rel=0.05)  # the median is rough
    assert error(1) < 0.9 * error(0.999)


@pytest.mark.parametrize("method", ["nlls", "loglin"])
@pytest.mark.parametrize("resampling", ["model", "sinc"])
def test_without_a_prior_a_coarse_series_is_interpolated_once(method, resampling):
    series = striped_head()[0]
    fit = fit_estatics(series, (1, 1, 1), method=method, resampling=resampling)
    coarse = series[2].echoes
    # Third order, half way between two samples along Z, and on a sample along X.
    between = (9 * (coarse[:, 1:-2] + coarse[:, 2:-1]) - coarse[:, :-3] - coarse[:, 3:]) / 16
    there = np.s_[:, 3:-4:2, :, ::2]
    alike = [dataclasses.replace(one, echoes=one.echoes[there]) for one in series[:2]]
    expected = fit_estatics(
        [*alike, Series(between, series[2].echo_times, 0.5)], (1, 1, 1), method=method
    )
    np.testing.assert_allclose(fit.intercepts[there], expected.intercepts, rtol=2e-3)


def test_a_repetition_time_in_milliseconds_is_refused():
    with pytest.raises(ValueError, match="seconds"):
        Contrast(6, 25)


def test_loglin_does_not_depend_on_the_sigma_that_it_is_given():
    times = 0.0023 * np.arange(1, 9)
    echoes = 0.005 * np.exp(-20 * times).reshape(-1, 1, 1, 1) * np.ones((4, 4, 4))
    fit = fit_estatics([Series(echoes, times, 1.0)], (1, 1, 1), method="loglin")
    np.testing.assert_allclose(fit.r2star, 20, rtol=0.02)
