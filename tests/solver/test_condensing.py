"""Three condensed echoes against all the measured ones."""

import numpy as np
import pytest

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.solver.data.condensing import Quadrature, can_condense, condense
from tests import toy
from tests.running import run_unregistered

TIMES, SHAPE = 0.0023 * np.arange(1, 9), (8, 32, 32)
RULE, ONES = Quadrature.of(TIMES), np.ones(SHAPE, np.float32)


def measured(snr, rate, channels=1):
    signal = snr * np.exp(-np.multiply.outer(TIMES, rate * ONES))
    return np.float32(np.random.default_rng(0).noncentral_chisquare(2 * channels, signal**2) ** 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_the_rule_sums_polynomials_exactly_and_leaves_the_noise_independent(seed):
    times = np.sort(np.random.default_rng(seed).uniform(0.002, 0.02, 6 + seed))
    rule = Quadrature.of(times)
    for degree in range(6):
        assert rule.counts @ rule.times**degree == pytest.approx(np.sum(times**degree), rel=1e-6)
    np.testing.assert_allclose(rule.weights @ times**2, rule.times**2, rtol=1e-4)
    np.testing.assert_allclose(rule.weights @ rule.weights.T, np.diag(1 / rule.counts), atol=1e-6)


@pytest.mark.parametrize(("snr", "rate", "channels"), [(6, 20, 1), (10, 20, 9), (25, 60, 4)])
def test_the_fit_finds_the_same_values_with_the_same_errors(snr, rate, channels):
    echoes = measured(snr, rate, channels)
    three = condense(echoes, RULE, ONES, channels, threads=2)
    whole, condensed = (
        fit_estatics([series], (1, 1, 1))
        for series in (
            Series(echoes, TIMES, 1.0, channels=channels),
            Series(three, RULE.times, 1.0, channels=channels, echo_counts=RULE.counts),
        )
    )
    ours, theirs = (fit.r2star + fit.step[1] for fit in (condensed, whole))
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.004)
    assert ours.std() == pytest.approx(theirs.std(), rel=0.02)
    assert condensed.intercepts.mean() == pytest.approx(whole.intercepts.mean(), rel=0.002)
    np.testing.assert_allclose(condensed.precision, whole.precision, rtol=0.03)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_the_images_does_not_matter(scale):
    echoes = measured(20, 30)
    scaled = condense(echoes * np.float32(scale), RULE, ONES * np.float32(scale), 1, threads=1)
    np.testing.assert_allclose(scaled / scale, condense(echoes, RULE, ONES, 1, 1), rtol=1e-4)


def test_a_small_haemorrhage_keeps_its_fast_decay():
    rates = 20 * ONES
    rates[0] = np.linspace(60, 300, 32)
    three = condense(measured(1e4, rates), RULE, ONES, 1, threads=1)
    series = Series(three, RULE.times, 1.0, channels=1, echo_counts=RULE.counts)
    found = fit_estatics([series], (1, 1, 1), method="nlls").r2star
    np.testing.assert_allclose(found, rates, rtol=0.01)


def test_what_three_values_cannot_hold_is_left_alone():
    assert condense(measured(50, 150), RULE, ONES, 1, threads=1) is None
    echoes = measured(50, 20)
    echoes[:, 0] = 0
    assert not condense(echoes, RULE, ONES, 1, threads=1)[:, 0].any()
    echoes[3, 4, 5, 6] = 0
    assert condense(echoes, RULE, ONES, 1, threads=1) is None
    for times, channels in ((TIMES[:5], 1), (2 * TIMES, 1), (TIMES, None), (TIMES, 64)):
        assert not can_condense(times, channels)


def test_the_command_condenses_only_for_a_prior(clean, dataset):
    assert clean.json("R1map")["Condensed"] == {"PDw": True, "T1w": True, "MTw": False}
    whole = run_unregistered(dataset.root, "--likelihood", "chi")
    assert not any(whole.json("R1map")["Condensed"].values())
    difference = (clean.map("R2starmap") - whole.map("R2starmap"))[toy.HEAD]
    assert abs(difference.mean()) < 0.01 and difference.std() < 0.1
