import numpy as np
import pytest

from bids_jtvmpm import Contrast, Series, fit_estatics, make_maps
from bids_jtvmpm.physics.signal import steady_state
from bids_jtvmpm.physics.uncertainty import standard_errors, with_slopes

CONTRASTS = [Contrast(6, 0.0237), Contrast(20, 0.0187), Contrast(6, 0.0237, mt=True)]
SIGNALS = np.array([654.2548, 398.2366, 438.1673])  # A = 8200, R1 = 0.6, f = 1.15


@pytest.mark.parametrize("variant", ["small", "tan"])
def test_maps_and_their_errors_equal_hmri(hmri, variant):
    for case in hmri["mpm"]:
        given, expected = case["input"], case["output"][variant]
        contrasts = list(map(Contrast, given["flip"], given["TR"], (False, False, True)))
        signals, errors = np.array(given["S0"]), np.array(given["S0_error"])

        def maps(signals, b1=given["f"], model="none", contrasts=contrasts):
            return make_maps(
                signals, contrasts, b1, small_angle=variant == "small", mt_b1_model=model
            )

        found = {
            "R1": maps(signals)["R1"],
            "A": maps(signals)["M0"],
            "R1_nominal": maps(signals, None)["R1"],
            "MTsat_nominal": maps(signals)["MTsat"],
        }
        found |= {
            f"MTsat_{model}": maps(signals, model=model)["MTsat"] for model in ("helms", "lipp")
        }
        for name, value in found.items():
            assert value == pytest.approx(expected[name], rel=1e-9), name
        precision = np.append((signals / errors) ** 2, 1)
        spread = standard_errors(
            with_slopes(maps, signals[:, None])[1], precision[:, None], np.zeros((3, 1)), False
        )
        assert spread["R1"] == pytest.approx(expected["R1_error"], rel=0.01)
        assert spread["MTsat"] == pytest.approx(expected["MTsat_nominal_error"], rel=0.01)


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_worked_example_in_single_precision_at_any_scale(scale):
    maps = make_maps((SIGNALS * scale).astype(np.float32)[:, None], CONTRASTS, np.float32([1.15]))
    assert maps["R1"].dtype == np.float32
    found = [maps["R1"][0], maps["M0"][0] / scale, maps["MTsat"][0], maps["MTR"][0]]
    assert found == pytest.approx([0.599996, 8199.972, 0.885989, 33.028], rel=2e-5)


def test_more_flip_angles_are_all_used_and_r1_is_not_clipped():
    contrasts = [Contrast(angle, 0.015) for angle in (3, 8, 15, 30)]
    signals = np.array([steady_state(contrast, 5000, 3.0, 0.9) for contrast in contrasts])
    assert make_maps(signals, contrasts, 0.9)["R1"] == pytest.approx(3.0, rel=1e-3)
    assert make_maps(signals * [1, 1.05, 1, 1], contrasts, 0.9)["R1"] != pytest.approx(
        3.0, rel=2e-3
    )


def test_no_solution_and_poles_give_nan():
    assert np.isnan(make_maps(np.array([100.0, 900, 60]), CONTRASTS)["R1"])
    assert np.isnan(make_maps(SIGNALS, CONTRASTS, 2.5)["MTsat"])
    assert np.isnan(make_maps(SIGNALS, CONTRASTS, 0.17, mt_b1_model="lipp")["MTsat"])
    with pytest.raises(ValueError, match="percentage"):
        make_maps(SIGNALS, CONTRASTS, 115.0)


def test_standard_errors_of_nlls_cover_the_truth():
    rng, times = np.random.default_rng(0), 0.002 * np.arange(1, 8)
    clean = np.multiply.outer(SIGNALS, np.exp(-20 * times))[..., None, None, None]
    series = [Series(one + 15 * rng.standard_normal((7, 10, 30, 40)), times, 15.0) for one in clean]
    fit = fit_estatics(series, (1, 1, 1), method="nlls")
    maps, slopes = with_slopes(lambda s: make_maps(s, CONTRASTS), fit.intercepts.reshape(3, -1))
    errors = standard_errors(
        slopes, fit.precision.reshape(4, -1), fit.coupling.reshape(3, -1), True
    )
    truth, maps = (
        make_maps(SIGNALS, CONTRASTS) | {"R2star": 20},
        maps | {"R2star": fit.r2star.ravel()},
    )
    for name in ("R1", "R2star", "MTsat"):
        assert 0.94 < np.mean(np.abs(maps[name] - truth[name]) < 1.96 * errors[name]) < 0.96, name


def test_the_mt_pulse_may_have_a_field_of_its_own():
    def saturation(excitation, pulse):
        delta = 0.015 * pulse**2 * (1 - 0.4 * pulse) / 0.6
        signals = [steady_state(one, 7000, 1.0, excitation, one.mt * delta) for one in CONTRASTS]
        return make_maps(signals, CONTRASTS, excitation, mt_b1=pulse)["MTsat"]

    assert saturation(0.85, 1.2) == pytest.approx(saturation(1.0, 1.0), rel=0.015)
    assert saturation(1.2, 0.8) == pytest.approx(saturation(1.0, 1.0), rel=0.015)
