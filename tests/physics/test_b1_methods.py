import numpy as np
import pytest

from bids_jtvmpm.physics import b1_methods


def test_worked_afi_example():
    assert b1_methods.actual_flip_angle(np.array(1.0), np.array(0.6), 5, 60) == pytest.approx(
        1.049405
    )


def test_every_method_equals_hmri(hmri):
    for case in hmri["b1"]:
        given = {key: np.array(value) for key, value in case["input"].items()}
        short, long = given["afi_TR"]
        epi = b1_methods.spin_and_stimulated_echo(
            given["epi_SE"], given["epi_STE"], given["epi_flip"], given["epi_TM"], 1.192
        )
        found = {
            "afi": b1_methods.actual_flip_angle(
                *given["afi_signal"], long / short, given["afi_flip"]
            ),
            "dam": b1_methods.double_angle(*given["dam_signal"], given["dam_flip"]),
            "tfl": b1_methods.turbo_flash(given["tfl_value"], given["famp_flip"]),
            "rfm": b1_methods.rf_map(given["rfm_value"], given["famp_flip"]),
            "epi": epi[0],
            "epi_sd": epi[1],
        }
        for name, value in found.items():
            # hMRI adds 1e-4 to the spin echo, which we leave out as it depends on the scale.
            tolerance = 1e-4 if name.startswith("epi") else 1e-9
            assert 100 * value == pytest.approx(case["output"][f"{name}_percent"], abs=tolerance), (
                name
            )
