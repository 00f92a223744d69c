import dataclasses

import numpy as np
import pytest

from bids_jtvmpm.solver.data.data_term import linearise
from bids_jtvmpm.solver.data.likelihoods import CHI, GAUSS
from bids_jtvmpm.solver.domain import Domain
from bids_jtvmpm.solver.problem import Quadratic
from tests.solver.reference import Objective, problem

SHAPE = (2, 3, 4)
SIZE = 24


def point():
    return np.array([[5.4], [5.6], [24]]) + np.random.default_rng(1).normal(size=(3, SIZE)) * [
        [0.1],
        [0.1],
        [3],
    ]


def ours(series, flat, kind=GAUSS):
    """Return value, gradient and dense Hessian."""
    relative = flat - np.log([[series[0].sigma], [series[1].sigma], [1]])
    theta = np.ascontiguousarray(np.moveaxis(relative.reshape(3, *SHAPE), 0, 2), np.float32)
    model = Quadratic.zeros(theta.shape)
    value = linearise(series, theta, model, kind, Domain.of(np.ones(SHAPE, bool)), 1)
    rhs, diagonal, coupling = (np.moveaxis(part, 2, 0).ravel().astype(float) for part in model)
    hessian = np.diag(diagonal)
    hessian[np.arange(2 * SIZE), np.tile(np.arange(2 * SIZE, 3 * SIZE), 2)] = coupling
    hessian += np.triu(hessian, 1).T
    return value, hessian @ relative.ravel() - rhs, hessian


def differences(function, flat):
    steps = 1e-5 * np.eye(flat.size).reshape(-1, *flat.shape)
    return (
        np.array([np.ravel(function(flat + step) - function(flat - step)) for step in steps]) / 2e-5
    )


def noise_free(series, flat):
    psi = Objective(series).psi
    models = [
        np.exp((flat[c] - np.outer(one.echo_times, flat[-1])) @ psi[c].T)
        for c, one in enumerate(series)
    ]
    return [
        dataclasses.replace(one, echoes=m.reshape(-1, *SHAPE))
        for one, m in zip(series, models, strict=True)
    ]


@pytest.mark.parametrize("channels", [None, 1, 2.5, 8, 32])
@pytest.mark.parametrize("moved", [False, True])
def test_gradient_agrees_with_finite_differences(moved, channels):
    kind = CHI if channels else GAUSS
    gain = np.random.default_rng(2).normal(0, 0.1, SHAPE)
    series = [
        dataclasses.replace(one, log_gain=gain, weight=0.6, channels=channels)
        for one in problem(SHAPE, True, moved, sigma=70.0 / (channels or 1) ** 0.3)
    ]
    objective = Objective(series)
    expected = differences(lambda x: objective(x)[0], point()).ravel()
    value, gradient, _ = ours(series, point(), kind)
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=5e-3 if channels else 2e-4)
    change = ours(series, 1.05 * point(), kind)[0] - value
    assert change == pytest.approx(objective(1.05 * point())[0] - objective(point())[0], rel=1e-4)


def test_hessian_agrees_with_finite_differences_at_zero_residual():
    series = noise_free(problem(SHAPE), point())
    objective = Objective(series)
    np.testing.assert_allclose(
        ours(series, point())[2],
        differences(lambda x: objective(x)[1], point()),
        rtol=1e-4,
        atol=1e-6,
    )


def test_pushed_hessian_bounds_the_true_one():
    series = noise_free(problem(SHAPE, moved=True), point())
    objective = Objective(series)
    excess = ours(series, point())[2] - differences(lambda x: objective(x)[1], point())
    assert np.linalg.eigvalsh(excess).min() > -1e-2
    assert np.abs(excess).max() > 1
