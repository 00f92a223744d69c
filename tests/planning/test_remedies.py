"""Each refusal's remedy, followed word for word, leads to the right maps."""

import shutil

import pytest

from tests import toy
from tests.planning.remedies import advised
from tests.running import run_unregistered as run

pytestmark = pytest.mark.slow


def edited(pattern, usual=None, **odd):
    def change(dataset):
        dataset.edit("MPM", **usual or {})
        dataset.edit(pattern, **odd)

    return change


def b1_as(stored, **sidecar):
    return lambda dataset: dataset.field("TB1map", stored * toy.B1, **sidecar)


def double_angle(dataset):
    dataset.remove("TB1map")
    for k in (1, 2):
        image = toy.intercept(60 * k, 30, False).clip(0)
        dataset.field(f"flip-{k}_TB1DAM", image, FlipAngle=60 * k)


def unlike_repeat(dataset):
    dataset.rename("_echo", "_run-1_echo")
    repeat = {n.replace("_echo", "_run-2_echo"): (f + 1, *r) for n, (f, *r) in toy.PROTOCOL.items()}
    dataset.add(protocol=repeat)


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        (
            edited("T1w", {"PhilipsRescaleSlope": 1, "PhilipsScaleSlope": 1}, PhilipsScaleSlope=2),
            "--metadata",
        ),
        (edited("MTw", {"ImageType": ["M"]}, ImageType=["M", "NORM"]), "--metadata"),
        (edited("MTw", {"ReceiverGain": 64}, ReceiverGain=101), "--metadata"),
        (edited("MTw", SpoilingState=False), "--metadata"),
        (edited("MTw", PulseSequenceType="TrueFISP"), "--bids-filter-file"),
    ],
)
def test_the_json_in_a_refusal_is_all_that_is_needed(dataset, change, flag):
    change(dataset)
    refusal = run(dataset.root)
    refusal.assert_refused(flag)
    run(dataset.root, *advised(dataset, refusal.text, flag)).assert_true(("R1map", "R2starmap"))


@pytest.mark.parametrize(
    ("change", "given", "words", "then"),
    [
        (b1_as(90, Units="deg"), "", "its stored value with --b1-scale", "--b1-scale 90"),
        (b1_as(1.2, Units="µT"), "", "nominal angle with --b1-scale", "--b1-scale 1.2"),
        (b1_as(800), "", "--b1-scale", "--b1-scale 800"),
        (b1_as(90, Units="deg", FlipAngle=90), "--b1-units percent", "Drop the option", ""),
        (double_angle, "--b1-scale 100", "Drop the option", ""),
        (edited("MPM"), "--b1 unicort --spoiling simulate", "Drop the option", ""),
    ],
)
def test_a_change_of_options_is_all_that_is_needed(dataset, change, given, words, then):
    change(dataset)
    run(dataset.root, *given.split()).assert_refused(words)
    run(dataset.root, *then.split()).assert_true()


def test_simulated_spoiling_serves_where_the_listed_set_does_not(dataset):
    spoiler = {"SpoilingGradientMoment": 0.088, "SpoilingGradientDuration": 0.0034}
    dataset.edit("MPM", SpoilingRFPhaseIncrement=50, **spoiler)
    run(dataset.root, "--spoiling", "listed").assert_refused("Use --spoiling simulate.")
    # The toy's signal is perfectly spoilt, so the correction moves it a little.
    run(dataset.root, "--spoiling", "simulate").assert_true(("R1map",), rtol=0.1)


def test_a_field_that_is_vouched_for_is_used(empty):
    empty.add(protocol={n: (f * 0.45, *r) for n, (f, *r) in toy.PROTOCOL.items()}, sigma=2)
    empty.edit("MPM", lambda sidecar: sidecar | {"FlipAngle": sidecar["FlipAngle"] / 0.45})
    empty.field("TB1map", 45 * toy.B1, Units="percent")
    run(empty.root).assert_refused("--trust-b1")
    run(empty.root, "--trust-b1").assert_true(("R1map",))


def test_unicort_is_dropped_where_there_is_no_r1(dataset):
    dataset.remove("T1w")
    run(dataset.root, "--b1", "unicort").assert_refused("Drop the option")
    run(dataset.root).assert_true(("R2starmap",))


def test_unlike_runs_stay_apart_without_the_flag(dataset):
    unlike_repeat(dataset)
    run(dataset.root, "--combine-runs").assert_refused("Drop --combine-runs")
    run(dataset.root).assert_true(prefix="sub-01_run-2")


def test_another_output_folder_serves_beside_given_derivatives(dataset, clean, tmp_path):
    given = ("--derivatives", shutil.copytree(clean.out, tmp_path / "given"))
    run(dataset.root, *given, out=given[1]).assert_refused("another output folder", code=73)
    run(dataset.root, *given).assert_same(clean)
