"""Sidecars and option files as people have them: the same maps, or a refusal that says why."""

import json

import numpy as np
import pytest

from tests.running import run_unregistered as run


def test_sidecars_only_at_the_root(dataset, clean):
    for path in dataset.files("MPM.json"):
        path.rename(dataset.root / path.name.removeprefix("sub-01_"))
    run(dataset.root).assert_same(clean)


def test_the_more_specific_sidecar_wins(dataset, clean):
    for name in ("MPM.json", "sub-01/sub-01_MPM.json", "sub-01/anat/sub-01_acq-PDw_MPM.json"):
        (dataset.root / name).write_text('{"EchoTime": 0.0025, "RepetitionTimeExcitation": 0.025}')
    (dataset.root / "desc-other_MPM.json").write_text('{"RepetitionTimeExcitation": 0.05}')
    dataset.edit("echo", RepetitionTimeExcitation=None)
    run(dataset.root).assert_same(clean)


def test_sidecars_that_contradict_each_other(dataset):
    dataset.edit("MPM", FlipAngle=None)
    (dataset.root / "flip-1_MPM.json").write_text('{"FlipAngle": 6}')
    (dataset.root / "mt-off_MPM.json").write_text('{"FlipAngle": 21}')
    run(dataset.root).assert_refused(
        "flip-1_MPM.json", "mt-off_MPM.json", "FlipAngle", "--metadata"
    )


def test_encodings_and_spellings(dataset, clean):
    encodings = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1", "utf-32"]
    spellings = [lambda v: str(v).lower(), lambda v: [v], lambda v: f" {v} ", lambda v: [str(v)]]
    for k, path in enumerate(dataset.files("MPM.json")):
        content = {
            f"{key} ": spellings[k % 4](value)
            for key, value in json.loads(path.read_text()).items()
        }
        text = json.dumps(content | {"InstitutionName": "Zürich"}, indent=1, ensure_ascii=False)
        path.write_bytes(text.replace("\n", "\r\n").encode(encodings[k % 6]))
    run(dataset.root).assert_same(clean)


def test_repetition_time_and_mt_entity_stand_in(dataset, clean):
    dataset.edit("MPM", RepetitionTime=0.025, RepetitionTimeExcitation=None, MTState=None)
    result = run(dataset.root)
    result.assert_same(clean)
    assert "RepetitionTime stands for it" in result.text


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"EchoTime": 0.0025}, ["EchoTime is 0.0025 here and in"]),
        ({"EchoTime": 2.5}, ["EchoTime", "milliseconds"]),
        ({"RepetitionTimeExcitation": 25}, ["RepetitionTimeExcitation", "milliseconds"]),
        ({"RepetitionTimeExcitation": 0.01}, ["not below the repetition time"]),
        ({"FlipAngle": 0.367}, ["FlipAngle", "radians"]),
        ({"FlipAngle": "21,5"}, ["FlipAngle", "decimal point"]),
        ({"FlipAngle": True}, ["FlipAngle", "not one number"]),
        ({"FlipAngle": None, "flipangle": 21}, ["FlipAngle is missing", "'flipangle'"]),
        ({"FlipAngle": 3}, ["contradicts its name"]),
        ({"FlipAngle": 6}, ["the same FlipAngle"]),
        ({"MTState": True}, ["MTState is true", "mt-off"]),
        (
            {"EchoTime": None, "acqpar": [{"EchoTime": 2.3}]},
            ["EchoTime is missing", "bids-jtvmpm-import"],
        ),
        (
            dict.fromkeys(["EchoTime", "FlipAngle", "RepetitionTimeExcitation"]),
            ["EchoTime is missing", "FlipAngle is missing", "RepetitionTimeExcitation is missing"],
        ),
    ],
)
def test_bad_values_are_refused_before_fitting(dataset, values, words):
    dataset.edit("T1w", **values)
    result = run(dataset.root)
    result.assert_refused("acq-T1w", "--metadata", *words)
    assert "reading" not in result.text


def test_one_echo_that_disagrees_with_its_series(dataset):
    dataset.edit("T1w_echo-3", FlipAngle=20)
    run(dataset.root).assert_refused("T1w_echo-3", "another echo of the same series")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"EchoTime": 0.005,}', "not valid JSON"),
        ("", "not valid JSON"),
        ("[1]", "one JSON object"),
        ('{"EchoTime": 0.005, "EchoTime": 0.006}', "appears twice"),
        ('{"a":' * 50_000, "nested deeper"),
        ('{"a": "' + "x" * 9_000_000 + '"}', "larger than"),
    ],
    ids=range(6),
)
def test_broken_huge_and_deep_sidecars(dataset, text, words):
    dataset.files("T1w_echo-2*json")[0].write_text(text)
    run(dataset.root).assert_refused("T1w_echo-2_flip-2_mt-off_MPM.json", words)


def test_metadata_file_repairs_a_dataset(dataset, clean):
    dataset.edit("MPM", FlipAngle=1, RepetitionTimeExcitation=None)
    path = dataset.option_file({})
    content = {
        "MPM": {"FlipAngle": "6", "RepetitionTimeExcitation": [0.025]},
        "flip-02_MPM.json": {"FlipAngle": 21},
    }
    path.write_text(json.dumps(content), "utf-16")
    run(dataset.root, "--metadata", path).assert_same(clean)


@pytest.mark.parametrize(
    ("flag", "content", "words"),
    [
        ("--metadata", {"MPM": {"FlipAngel": 6}}, "Did you mean FlipAngle?"),
        ("--metadata", {"acq-t1_MPM": {"FlipAngle": 6}}, "matches no image"),
        ("--metadata", {"FlipAngle": 6}, "named like a sidecar"),
        ("--metadata", {"aqc-T1w_MPM": {"FlipAngle": 6}}, "named like a sidecar"),
        ("--bids-filter-file", {"anat": {"aquisition": "x"}}, "Did you mean acquisition?"),
        ("--metadata", {"MPM": {"FlipAngle": None}}, "FlipAngle of MPM is null"),
        ("--bids-filter-file", {"anat": {"echo": [1, "2,3"]}}, "whole numbers"),
        ("--metadata", {"MPM": {"RepetitionTime": 0.03}}, "RepetitionTime has no effect"),
        ("--bids-filter-file", {"tb1": {"suffix": "TB1Map"}}, "Did you mean TB1map?"),
        ("--bids-filter-file", {"anta": {}}, "Did you mean anat?"),
        ("--bids-filter-file", {"run": 1}, "kind of image"),
    ],
)
def test_mistakes_in_option_files_are_named(dataset, flag, content, words):
    run(dataset.root, flag, dataset.option_file(content)).assert_refused("options.json", words)


def test_generated_sidecars_and_names_never_give_a_traceback(dataset):
    rng = np.random.default_rng(0)
    keys = [
        "EchoTime",
        "FlipAngle",
        "MTState",
        "RepetitionTimeExcitation",
        "IntendedFor",
        "MagneticFieldStrength",
    ]
    values = [
        None,
        0,
        -1,
        1e308,
        10**400,
        float("nan"),
        "",
        "x\0",
        "\ud800",
        "١",
        [],
        [[1]],
        [1, 2],
        {"a": 1},
        True,
        0.004,
        45,
        "../" * 9,
        "y" * 5000,
    ]
    parts = [
        "",
        "run-1",
        "echo-x",
        "echo-0",
        "mt-maybe",
        "acq-",
        "acq-é",
        "part-real",
        "sub-02",
        "flip-9",
        "a.b",
        "inv-1",
    ]
    suffixes = [
        "MPM",
        "VFA",
        "MEGRE",
        "MTS",
        "TB1EPI",
        "TB1AFI",
        "TB1TFL",
        "TB1DAM",
        "TB1map",
        "RB1COR",
        "RB1map",
        "phasediff",
    ]
    sidecars, codes = dataset.files("sub-01*.json"), set()
    for _ in range(120):
        sidecar, suffix = sidecars[rng.integers(len(sidecars))], rng.choice(suffixes)
        original = sidecar.read_text()
        sidecar.write_text(
            json.dumps(json.loads(original) | {rng.choice(keys): values[rng.integers(len(values))]})
        )
        name = "_".join(["sub-01", *filter(None, rng.choice(parts, 2)), suffix])
        extra = (
            dataset.root / "sub-01" / ("anat" if suffix in suffixes[:4] else "fmap") / f"{name}.nii"
        )
        extra.touch()
        codes.add(run(dataset.root, "--dry-run").code)
        extra.unlink()
        sidecar.write_text(original)
    assert codes == {0, 65}
