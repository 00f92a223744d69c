"""What ``run`` may mean, and which calibration goes with which run."""

import itertools
import random

import pytest

from tests import toy
from tests.planning.remedies import advised, codes, plans
from tests.running import run_unregistered as run


def add_run(dataset, number, *labels, seed=0):
    entity = f"_run-{number}_echo" if number else "_echo"
    protocol = {
        name.replace("_echo", entity): one
        for name, one in toy.PROTOCOL.items()
        if not labels or name[4:7] in labels
    }
    return dataset.add(protocol=protocol, seed=seed)


@pytest.mark.parametrize(
    "renames",
    [
        [
            (f"{label}_echo", f"{label}_run-{k}_echo")
            for k, label in enumerate(("T1w", "MTw", "PDw"), 9)
        ],
        [("MTw_echo", "MTw_run-2_echo")],
        [("_echo-", "_run-")],
    ],
    ids=["series number", "one contrast", "echo"],
)
def test_runs_that_complete_one_another_are_joined(dataset, clean, renames):
    for old, new in renames:
        dataset.rename(old, new)
    assert "runs_joined" in codes(*plans(dataset))
    run(dataset.root).assert_same(clean)


def test_run_as_the_echo_of_megre(empty):
    empty.add(protocol={"run-{}_MEGRE": next(iter(toy.PROTOCOL.values()))})
    (plan,) = plans(empty)
    assert (plan.name, len(plan.series[0].images)) == ("sub-01", 6)


def test_a_repeated_contrast_needs_a_choice(dataset, clean):
    dataset.rename("T1w_echo", "T1w_run-01_echo")
    add_run(dataset, "02", "T1w", seed=1)
    refusal = run(dataset.root)
    refusal.assert_refused("run-02", "--combine-runs")
    run(dataset.root, *advised(dataset, refusal.text, "--bids-filter-file")).assert_same(clean)
    (plan,) = plans(dataset, bids_filter_file=dataset.option_file({"anat": {"run": [2, None]}}))
    assert "run-02" in plan.series[1].images[0].name


def test_a_repeat_beside_a_whole_run_can_be_left_out_or_swapped_in(empty):
    add_run(add_run(empty, 1), 2, "T1w")
    refusal, whole = plans(empty)
    assert (refusal.name, whole.name) == ("sub-01_run-2", "sub-01_run-1")
    _, path = advised(empty, refusal.problems[0], "--bids-filter-file")
    assert [plan.files() for plan in plans(empty, bids_filter_file=path)] == [whole.files()]
    path.write_text(path.read_text().replace('"run": "2"', '"run": "1"'))
    (plan,) = plans(empty, bids_filter_file=path)
    assert ["run-2" in one.images[0].name for one in plan.series] == [False, True, False]


def test_any_numbering_gives_every_map_at_once_or_by_the_advised_filter(empty):
    add_run(empty, 9)
    sidecars = {path.name: path.read_text() for path in empty.files("echo-[12]_*MPM.json")}
    rng, folder = random.Random(0), empty.root / "sub-01" / "anat"
    for _ in range(25):
        empty.remove("MPM")
        runs = {
            k: rng.sample(["", "_run-1", "_run-2", "_run-3"], rng.choice([1, 1, 2]))
            for k in ("PDw", "T1w", "MTw")
        }
        for name, text in sidecars.items():
            for entity, ending in itertools.product(runs[name[11:14]], (".json", ".nii")):
                (folder / name.replace("_run-9", entity).replace(".json", ending)).write_text(text)
        found = plans(empty)
        for refusal in [one for one in found if hasattr(one, "problems")]:
            _, path = advised(empty, refusal.problems[0], "--bids-filter-file")
            found = plans(empty, bids_filter_file=path)
        assert any("MTsat" in plan.maps() for plan in found), runs
        assert all({"R1", "MTR"} & set(plan.maps()) for plan in found), runs
        (combined,) = plans(empty, combine_runs=True)
        assert len({one.label for one in combined.series}) == sum(map(len, runs.values()))


def test_combined_runs_have_their_own_receive_scans_and_one_b1_map(empty):
    add_run(add_run(empty, 1), 2).remove("TB1map")
    for number in (1, 2):
        empty.field(f"run-{number}_TB1map", 100 * toy.B1)
        for label in ("PDw", "T1w", "MTw"):
            empty.field(f"acq-head{label}_run-{number}_RB1COR", toy.AMPLITUDE)
    for plan in plans(empty):
        assert all(f"run-{plan.entities['run']}" in path.name for path in plan.files())
    (plan,) = plans(empty, combine_runs=True)
    assert plan.name == "sub-01"
    assert [(one.acq, one.repeats) for one in plan.series[2:]] == [
        ("MTw", None),
        ("PDwrun2", "PDw"),
        ("T1wrun2", "T1w"),
        ("MTwrun2", "MTw"),
    ]
    assert plan.transmit.images[0].name == "sub-01_run-1_TB1map.nii.gz"
    assert plan.receive[4].image.name == "sub-01_acq-headT1w_run-2_RB1COR.nii.gz"
    empty.edit("T1w_run-2_echo", FlipAngle=25)
    assert "Drop --combine-runs" in plans(empty, combine_runs=True)[0].problems[0]
    assert all("MTsat" in plan.maps() for plan in plans(empty))


def test_b1_maps_numbered_on_their_own_stay_ambiguous(empty):
    add_run(empty, 1).remove("TB1map")
    for number in (1, 2):
        empty.field(f"run-{number}_TB1map", 100 * toy.B1)
    assert "could each serve" in plans(empty)[0].problems[0]


def test_repeated_megre_is_combined_only_when_asked(empty):
    series = next(iter(toy.PROTOCOL.values()))
    empty.add(protocol={f"run-{k}_echo-{{}}_MEGRE": series for k in (1, 2)})
    assert [plan.name for plan in plans(empty)] == ["sub-01_run-1", "sub-01_run-2"]
    (plan,) = plans(empty, combine_runs=True)
    assert [(one.acq, one.repeats) for one in plan.series] == [("", None), ("MEGRErun2", "MEGRE")]


def test_a_b1_map_linked_to_mtw_serves_its_pulse_only(dataset, clean):
    linked = [f"anat/{path.name}" for path in dataset.files("MTw*.nii")]
    dataset.field("acq-pulse_TB1map", 90 * toy.B1, IntendedFor=linked)
    (plan,) = plans(dataset)
    assert plan.transmit.images[0].name == "sub-01_TB1map.nii.gz"
    assert plan.mt_transmit.images[0].name == "sub-01_acq-pulse_TB1map.nii.gz"
    dataset.remove("acq-pulse")
    dataset.edit("TB1map", IntendedFor=linked)
    refusal = run(dataset.root)
    refusal.assert_refused("serves the MT pulse")
    run(dataset.root, *advised(dataset, refusal.text, "--metadata")).assert_same(clean)
