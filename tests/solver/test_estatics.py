import dataclasses

import numpy as np
import pytest

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.solver import descent
from bids_jtvmpm.solver.recipe import default_lambdas
from tests.solver.reference import SPACING, Objective, motion, parameters, problem


@pytest.mark.parametrize(
    ("method", "lambdas", "options"),
    [
        ("jtv", (20, 0.01), {}),
        ("jtv", (5000, 10), {}),
        ("jtv", (20, 0.01), {"holes": True}),
        ("jtv", (5000, 10), {"holes": True}),
        ("jtv", (300, 0.1), {"holes": True, "moved": True}),
        ("jtv", (300, 0.1), {"shape": (1, 7, 9)}),
        ("tikhonov", (300, 0.1), {"holes": True}),
        ("jtv", (300, 0.1), {"fastest": 120, "sigma": 4.0}),
        ("tikhonov", (300, 0.1), {"fastest": 120, "sigma": 4.0}),
        ("nlls", None, {}),
    ],
)
def test_reaches_the_minimum_that_scipy_finds(method, lambdas, options):
    series = problem(**options)
    objective = Objective(series, lambdas, method)
    best = objective.minimum()
    fit = fit_estatics(
        series, SPACING, method=method, lambdas=lambdas, tolerance=1e-8, max_iterations=400
    )
    value, lowest = objective(parameters(fit))[0], objective(best)[0]
    assert value == pytest.approx(lowest, rel=2e-5)
    assert fit.objective[-1] == pytest.approx(value, rel=1e-4)
    seen = fit.observed.all(0).ravel()
    np.testing.assert_allclose(parameters(fit)[-1, seen], best[-1, seen], atol=0.1)
    default = fit_estatics(series, SPACING, method=method, lambdas=lambdas)
    assert default.converged
    assert default.objective[-1] < 1.01 * lowest


def test_loglin_equals_hmri(hmri):
    for case in hmri["mpm"]:
        given, expected = case["input"], case["output"]["WLS1"]
        series = [
            Series(np.reshape(given[f"echoes_{c}"], (-1, 1, 1, 1)), given[f"TE_{c}"], 30.0)
            for c in ("PDw", "T1w", "MTw")
        ]
        fit = fit_estatics(series, (1, 1, 1), method="loglin")
        assert fit.r2star.item() == pytest.approx(expected["R2star"], rel=2e-5, abs=5e-4)
        np.testing.assert_allclose(fit.intercepts.ravel(), expected["S0"], rtol=1e-5)


def test_a_step_that_raises_the_objective_is_cut_back(monkeypatch):
    relax = descent._improve

    def overshoot(theta, *arguments):
        before = theta.copy()
        relax(theta, *arguments)
        theta += 5 * (theta - before)

    monkeypatch.setattr(descent, "_improve", overshoot)
    history = fit_estatics(problem(), SPACING).objective
    assert len(history) > 2
    assert np.all(np.diff(history) < 0)


def test_says_when_it_has_not_converged():
    fit = fit_estatics(problem(), SPACING, max_iterations=1)
    assert not fit.converged
    assert len(fit.objective) == 2


@pytest.mark.parametrize(
    "options", [{}, {"refit": True}, {"likelihood": "rice"}, {"method": "nlls"}]
)
def test_threads_do_not_change_a_bit(options):
    series = problem((23, 9, 17), holes=True, moved=True)
    one, several = (fit_estatics(series, SPACING, threads=n, **options) for n in (1, 3))
    np.testing.assert_array_equal(one.intercepts, several.intercepts)
    np.testing.assert_array_equal(one.r2star, several.r2star)
    assert one.objective == several.objective


def test_one_echo_gives_intercepts_alone():
    series = [Series(one.echoes[:1], [0.003], one.sigma) for one in problem()]
    fit = fit_estatics(series, SPACING, method="nlls")
    assert fit.r2star is None
    np.testing.assert_allclose(fit.intercepts, [one.echoes[0] for one in series], rtol=1e-5)


def test_voxels_without_data_are_marked():
    series = problem()
    series[1].echoes[:, 0, 0, 0] = np.nan
    for one in series:
        one.echoes[1:, 1, 1, 1] = -1
    observed = fit_estatics(series, SPACING).observed
    assert observed[:, 0, 0, 0].tolist() == [True, False]
    assert observed[:, 1, 1, 1].tolist() == [False, False]
    assert (~observed).sum() == 3


@pytest.mark.parametrize("method", ["jtv", "loglin"])
def test_series_may_differ_in_voxel_size_and_coverage(method):
    times, ramp = np.array([0.002, 0.006, 0.012]), np.array([0.01, -0.02, 0.015])

    def scan(shape, matrix):
        at = np.tensordot(matrix[:3, :3], np.indices(shape), 1) + matrix[:3, 3, None, None, None]
        return np.exp(6 + np.tensordot(ramp, at, 1) - 20 * times[:, None, None, None])

    coarse = motion(scale=1.6)
    series = [
        Series(scan((10, 12, 20), np.eye(4)), times, 1.0),
        Series(scan((6, 8, 7), coarse), times, 1.0, coarse),
    ]
    fit = fit_estatics(series, (1, 1, 1), method=method)
    assert not fit.observed[1, :, :, 15:].any()
    np.testing.assert_allclose(*fit.intercepts[:, 2:8, 3:9, 3:8], rtol=0.02)


def test_rice_likelihood_removes_the_noise_floor_bias():
    rng, times = np.random.default_rng(0), 0.003 * np.arange(1, 11)
    noise = rng.standard_normal((2, 10, 20, 30, 40))
    series = [
        Series(
            np.hypot(7 * np.exp(-30 * times)[:, None, None, None] + noise[0], noise[1]), times, 1.0
        )
    ]
    gauss, rice = (
        np.median(fit_estatics(series, SPACING, method="nlls", likelihood=k).r2star)
        for k in ("gauss", "rice")
    )
    assert gauss < 0.96 * 30
    assert rice == pytest.approx(30, rel=0.015)


def test_default_lambda_follows_voxel_size_and_ignores_flat_axes():
    small, large = (default_lambdas("jtv", [h] * 3, (9, 9, 9)) for h in (0.2, 2.0))
    assert np.divide(large, small) == pytest.approx(100)
    assert default_lambdas("jtv", (5, 2, 2), (1, 9, 9)) == large


@pytest.mark.parametrize(
    "change",
    [
        {"echo_times": [0.1]},
        {"echo_times": [2, 4, 6, 8, 10]},
        {"sigma": 0},
        {"log_gain": np.zeros((1, 1, 1))},
        {"to_grid": np.zeros((4, 4))},
        {"echoes": np.ones((5, 2, 2))},
    ],
)
def test_no_unchecked_shape_reaches_a_kernel(change):
    with pytest.raises(ValueError, match=r"must|echo times"):
        dataclasses.replace(problem()[0], **change)


def test_series_of_another_shape_need_a_matrix():
    with pytest.raises(ValueError, match="to_grid"):
        fit_estatics([problem()[0], problem((4, 5, 8))[1]], SPACING)


@pytest.mark.parametrize(
    ("history", "ends"),
    [
        ([1060, 1002, 1000], True),  # the next gain is at most a quarter of 2
        ([1060, 1005, 1000], False),
        ([1010, 1002, 1000], False),  # the gains shrink slowly
        ([1002, 1000], False),
    ],
)
def test_the_next_gain_is_foreseen_from_the_last_two(history, ends):
    assert descent.Stopping(1e-3, 50).foresees_end(history) == ends


def test_freeing_the_air_changes_no_result():
    rng, times = np.random.default_rng(0), np.array([0.002, 0.01])
    signal = np.zeros((2, 12, 40, 64))
    signal[:, 4:8, 10:30, 10:50] = 40 * np.exp(-20 * times)[:, None, None, None]
    echoes = np.hypot(rng.normal(signal), rng.normal(size=signal.shape))
    kept, freed = (
        fit_estatics(
            [Series(echoes, times, 1.0, log_gain=np.full(signal.shape[1:], 0.1), channels=1)],
            (1, 1, 1),
            skip_air=True,
            overwrite=overwrite,
        )
        for overwrite in (False, True)
    )
    for name in ("intercepts", "r2star", "observed"):
        np.testing.assert_array_equal(getattr(freed, name), getattr(kept, name))
