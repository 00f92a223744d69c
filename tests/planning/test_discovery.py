"""Names, collections and protocols."""

import os
import shutil

import numpy as np
import pytest

from bids_jtvmpm.bids import index
from tests import toy
from tests.running import run_unregistered as run

PDW, T1W, MTW = toy.PROTOCOL.values()
NAMES = list(toy.PROTOCOL)


@pytest.mark.parametrize(
    "renames",
    [
        [("_flip-1", ""), ("_flip-2", ""), ("_mt-on", ""), ("_mt-off", "")],
        [("_acq-PDw", ""), ("_acq-T1w", ""), ("_acq-MTw", "")],
        [("PDw", "low"), ("T1w", "high"), ("MTw", "sat")],
        [("echo-1_", "echo-10_"), ("echo-2_", "echo-01_"), ("echo-3_", "echo-007_")],
        [("_MPM", "_part-mag_MTS")],
    ],
    ids=["no flip or mt", "no acq", "free acq", "echo indices", "MTS"],
)
def test_names_are_only_hints(dataset, clean, renames):
    for old, new in renames:
        dataset.rename(old, new)
    run(dataset.root).assert_same(clean)


def test_series_told_apart_by_metadata_alone(empty, clean):
    empty.add(
        protocol={f"echo-{k + 1}{{}}_MPM": series for k, series in enumerate((PDW, T1W, MTW))}
    )
    run(empty.root).assert_same(clean)


def test_missing_echo_unequal_spacing_and_own_mt_protocol(empty):
    times = np.array([2, 3.5, 9, 14, 20]) / 1000
    empty.add(
        protocol=dict(
            zip(NAMES, [PDW, (24, 0.021, False, times), (8, 0.035, True, 1.3 * times)], strict=True)
        )
    )
    empty.remove("PDw_echo-3")
    result = run(empty.root)
    result.assert_true(rtol=0.04)
    assert not result.has("MTRmap")
    assert "No MTR map: it needs PDw and MTw with one flip angle and TR" in result.text


def test_four_flip_angles_of_vfa(empty):
    empty.add(
        protocol={
            f"flip-{k}_VFA": (angle, 0.02, False, [0.003])
            for k, angle in enumerate((20, 4, 30, 10))
        }
    )
    empty.edit("VFA", MTState=None, EchoTime=None)
    result = run(empty.root)
    result.assert_true(["R1map"])
    assert [row["FlipAngle"] for row in result.json("R1map")["Protocol"]] == [4, 10, 20, 30]
    assert "No R2star map: it needs two echoes" in result.text
    assert result.json("R1map")["DecayFitted"] is False


@pytest.mark.parametrize(
    ("removed", "present", "absent"),
    [
        ("MTw", ["R1map", "R2starmap"], "MTsat"),
        ("T1w", ["R2starmap"], "R1map"),
        ("echo-[2-9]", ["R1map", "MTsat"], "R2starmap"),
    ],
)
def test_fewer_series_give_fewer_maps(dataset, removed, present, absent):
    dataset.remove(removed)
    result = run(dataset.root)
    result.assert_true(present)
    assert not result.has(absent)
    assert f"No {absent.removesuffix('map')} map" in result.text


@pytest.mark.slow
def test_megre_beside_mpm_gets_its_own_names(dataset):
    dataset.add(protocol={"echo-{}_MEGRE": PDW})
    dataset.edit("MEGRE", lambda content: {"EchoTime": content["EchoTime"]})
    result = run(dataset.root)
    result.assert_true()
    result.assert_true(["R2starmap"], prefix="sub-01_acq-MEGRE")


def test_single_echoes_at_different_times_and_ssfp(dataset):
    dataset.remove("echo-[2-9]")
    dataset.edit("T1w", EchoTime=0.005)
    run(dataset.root).assert_refused("differ in EchoTime")
    dataset.edit("MPM", PulseSequenceType="SSFP")
    run(dataset.root).assert_refused("SSFP")


def test_sessions_runs_reconstructions_and_protocols_stay_apart(empty):
    for prefix in ("sub-01_ses-a", "sub-01_ses-b"):
        for entity in ("rec-x_run-01", "rec-x_run-02", "rec-y_run-01"):
            empty.add(
                prefix,
                {
                    name.replace("_echo", f"_{entity}_echo"): one
                    for name, one in toy.PROTOCOL.items()
                },
            )
    for tail in ("Hi", "Lo"):
        empty.add(
            "sub-02",
            {name.replace("_echo", f"{tail}_echo"): one for name, one in toy.PROTOCOL.items()},
        )
    plans = [
        line for line in run(empty.root, "--dry-run").text.splitlines() if line.startswith("sub-")
    ]
    assert len(set(plans)) == 8
    assert {"sub-01_ses-b_rec-x_run-02", "sub-02_acq-Hi"} < set(plans)
    chosen = empty.option_file({"anat": {"reconstruction": "x", "run": [2]}})
    result = run(
        empty.root,
        "--participant_label",
        "sub-01",
        "--session-label",
        "ses-b",
        "--bids-filter-file",
        chosen,
    )
    result.assert_true(prefix="sub-01_ses-b_rec-x_run-02")
    assert (
        len(list(result.out.rglob("sub-01/ses-b/anat/*_R1map.nii.gz")))
        == len(list(result.out.rglob("*_R1map.nii.gz")))
        == 3  # with its unbiased values and its errors
    )


def test_phase_is_ignored_and_a_doubled_echo_needs_a_filter(dataset, clean):
    for path in dataset.files("T1w*.nii"):
        path.with_name(path.name.replace("_MPM", "_part-phase_MPM")).symlink_to("nowhere")
        shutil.copy(path, path.with_name(path.name.replace("_MPM", "_part-mag_MPM")))
    run(dataset.root).assert_refused("part-mag", "the same echo", "--bids-filter-file")
    run(
        dataset.root, "--bids-filter-file", dataset.option_file({"mpm": {"part": None}})
    ).assert_same(clean)


def test_only_the_requested_participant_and_the_root_are_listed(dataset, monkeypatch):
    dataset.add("sub-010")
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(str(path)) or listdir(path))
    result = run(dataset.root, "--participant-label", "01", "--dry-run")
    assert "sub-010" not in result.text + " ".join(listed)
    for line in (
        "T1w: flip 21 deg, TR 25 ms, MT off, 6 echo(es), TE 2.5, 5, 7.5,",
        "B1: TB1map",
        "Maps: R1, M0, MTsat",
    ):
        assert line in result.text
    assert not result.out.exists()
    run(dataset.root, "--participant-label", "1").assert_refused("sub-1", code=18)


def test_near_misses_and_a_missing_mask_are_named(dataset):
    dataset.rename("TB1map", "B1map")
    result = run(dataset.root, "--dry-run", "--mask", "absent.nii")
    result.assert_refused("B1map.nii.gz is ignored. Did you mean fmap/*_TB1map", "absent.nii")


def test_limit_on_echoes(empty):
    (folder := empty.root / "sub-01" / "anat").mkdir(parents=True)
    for echo in range(300):
        (folder / f"sub-01_echo-{echo}_MEGRE.nii").touch()
    run(empty.root).assert_refused("300 images", "256")


def test_a_shard_depends_on_the_label_alone():
    assert [index.shard_of(f"{number:02}", 3) for number in range(1, 7)] == [1, 2, 3, 1, 2, 3]
    assert [index.shard_of(label, 3) for label in ("ctl1", "site2pat5")] == [1, 2]
    # The CRC-32 of "abc" is 0x352441C2 on every machine.
    assert index.shard_of("abc", 7) == 0x352441C2 % 7 + 1


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        (
            "bids-examples-qmri_mpm",
            0,
            [
                "MTw: flip 6 deg, TR 25 ms, MT on, 6 echo",
                "B1: TB1EPI",
                "not unwarped",
                "TotalReadoutTime",
                "head/body",
            ],
        ),
        ("bids-examples-qmri_mtsat", 0, ["B1: TB1DAM", "Maps: R1, M0, MTsat, MTR", "No R2star"]),
        ("bids-examples-qmri_vfa", 0, ["PDw: flip 3 deg, TR 15 ms", "B1: TB1AFI", "No MTsat"]),
        ("bids-examples-qmri_tb1tfl", 18, ["no MPM, MTS, VFA, MEGRE images"]),
        (
            "ds006663",
            65,
            [
                "one TR to both",
                "the same echo also exists",
                "B1: none",
                "PDw: flip 4 deg, TR 20 ms",
            ],
        ),
    ],
)
def test_layouts_of_public_datasets(data, empty, name, code, words):
    for line in (data / "layouts" / name / "listing.tsv").read_text().splitlines()[1:]:
        relative = line.split("\t")[0]
        source, path = data / "layouts" / name / "files" / relative, empty.root / relative
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(source.read_bytes() if source.exists() else b"")
    run(empty.root, "--dry-run").assert_refused(*words, code=code)
    if name == "ds006663":
        times = empty.option_file({"acq-tr2_TB1AFI": {"RepetitionTimeExcitation": 0.1}})
        parts = empty.option_file({"anat": {"part": None}}, "filter.json")
        result = run(empty.root, "--dry-run", "--metadata", times, "--bids-filter-file", parts)
        assert (result.code, result.text.count("B1: TB1AFI"), result.text.count("Maps:")) == (
            0,
            4,
            6,
        )
