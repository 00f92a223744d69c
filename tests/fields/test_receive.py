import numpy as np
import pytest

from tests import toy
from tests.running import run_unregistered as run

GAINS = {"PDw": 1 + toy.X / 60, "T1w": 1.1 + toy.Y / 50, "MTw": 0.9 - toy.Z / 50}


@pytest.fixture
def uneven(empty):
    return empty.add(gain=list(GAINS.values()))


@pytest.mark.parametrize("kind", ["head/body", "head-only ratio", "RB1map"])
def test_each_kind_of_calibration_removes_the_difference_between_series(uneven, kind):
    for name, gain in GAINS.items():
        if kind == "RB1map":
            uneven.field(f"acq-{name}_RB1map", 100 * gain * toy.HEAD)
        else:
            uneven.field(f"acq-head{name}_RB1COR", toy.AMPLITUDE * gain)
        if kind == "head/body":
            uneven.field(f"acq-body{name}_RB1COR", toy.AMPLITUDE)
    result = run(uneven.root)
    assert np.abs(result.map("R1map") / toy.R1 - 1)[toy.HEAD].mean() < 0.03
    result.assert_true()
    assert result.json("R1map")["Corrections"]["ReceiveField"]["Detail"] == kind
    ratio = result.map("acq-T1w_RB1map") / result.map("acq-PDw_RB1map")
    np.testing.assert_allclose(ratio[toy.HEAD], (GAINS["T1w"] / GAINS["PDw"])[toy.HEAD], rtol=0.03)
    assert result.json("qc")["Metrics"]["chi2"] == pytest.approx(1, abs=0.12)


def test_a_partial_or_misscaled_set_is_refused(uneven):
    for name in ("PDw", "T1w"):
        uneven.field(f"acq-head{name}_RB1COR", toy.AMPLITUDE)
    run(uneven.root).assert_refused("not every series")
    uneven.field("acq-headMTw_RB1COR", 4 * toy.AMPLITUDE)
    run(uneven.root).assert_refused("headMTw", "4 times the sensitivity")
    assert (
        run(uneven.root, "--bids-filter-file", uneven.option_file({"rb1": {"suffix": []}})).code
        == 0
    )
