"""What series become, from dcm2niix's sidecars."""

import numpy as np
import pytest

from tests.importing.running import imported
from tests.running import run_unregistered as run

PHASE = ["ORIGINAL", "PRIMARY", "P", "ND"]
NORM = ["ORIGINAL", "PRIMARY", "M", "ND", "NORM"]
ANGLES = ["DERIVED", "PRIMARY", "FLIP ANGLE MAP", "ND"]
CUSTOM = {"PulseSequenceDetails": "%CustomerSeq%\\ours"}
TFL = {"SequenceName": "tfl2d1_16", "PulseSequenceDetails": "%SiemensSeq%\\tfl_b1map"}
MAP = np.full((6, 8, 4), 330.0)


def series_of(result, pattern):
    return [result.sidecar(name)["SeriesNumber"] for name in result.names(pattern)]


def receive_pair(folder):
    for coil in ("HE1-4", "BC"):
        folder.add("prescan", 1, voxel=8, ReceiveCoilActiveElements=coil)
    return folder


def test_headers_decide_the_roles_and_all_else_is_left(folder):
    folder.add("localizer", 1).add("a", flip=21).add("b", MTState=True).add("c")
    folder.add("d", 1, InversionTime=0.9).add("e", ScanningSequence="EP").add("f", 1, voxel=1)
    result = imported(folder.path)
    assert result.names("echo-1") == [
        "acq-MTw_echo-1_flip-1_mt-on_MPM",
        "acq-PDw_echo-1_flip-1_mt-off_MPM",
        "acq-T1w_echo-1_flip-2_mt-off_MPM",
    ]
    assert series_of(result, "echo-1") == [3, 4, 2]
    assert all(" left " in result.row(number) for number in (1, 5, 6, 7))


def test_a_visit_without_a_b1_scan_is_named(folder):
    assert "gives no B1 scan" in imported(folder.mpm().path, "--dry-run").text
    folder.add("b1", 1, 8, **TFL).add("b1", 1, 80, ImageType=ANGLES, **TFL)
    assert "gives no B1 scan" not in imported(folder.path, "--dry-run").text


def test_each_kind_of_collection(folder):
    folder.mpm(echoes=1).add("swi", voxel=1).add("x", 1, 3, voxel=3).add("y", 1, 20, voxel=3)
    assert imported(folder.path).names() == [
        "acq-MTw_flip-1_mt-on_MTS", "acq-PDw_flip-1_mt-off_MTS", "acq-T1w_flip-2_mt-off_MTS",
        "echo-1_MEGRE", "echo-2_MEGRE", "echo-3_MEGRE", "flip-1_VFA", "flip-2_VFA",
    ]  # fmt: skip


def test_two_protocols_stay_apart_and_a_coarser_contrast_joins_its_own(folder, tmp_path):
    folder.add("pdw").add("t1w", flip=21).add("mtw", MTState=True, voxel=3)
    assert len(imported(folder.path, root=tmp_path / "one").names("MPM")) == 9
    names = imported(folder.mpm(voxel=0.8).add("mtw", MTState=True).path).names("echo-1_*MPM")
    assert [name.split("_")[0] for name in names] == [
        f"acq-{role}{size}" for role in ("MTw", "PDw", "T1w") for size in ("0p8mm", "2mm")
    ]


def test_a_clinical_scan_does_not_join_by_its_name(folder):
    assert " left " in imported(folder.mpm().add("t1_fl3d", 1, 30, voxel=1).path).row(4)


def test_echoes_in_series_of_their_own_are_joined(folder):
    for echo in (1, 2, 3):
        folder.add("gre", 1, EchoNumber=echo, EchoTime=0.004 * echo)
    assert series_of(imported(folder.path), "MEGRE") == [1, 2, 3]


def test_twins_become_rec_and_phase_follows_its_magnitude(folder):
    for name, fields in (("pdw", {}), ("mtw", {"MTState": True})):
        fields["AcquisitionTime"] = f"10:{folder.count:02}:00"
        for kind in ({}, {"ImageType": NORM}, {"ImageType": PHASE}):
            folder.add(name, **fields, **kind)
    result = imported(folder.path)
    assert series_of(result, "rec-ND_echo-1*mag") == [4, 1]
    assert series_of(result, "rec-NORM_echo-1") == [5, 2]
    assert series_of(result, "rec-ND_echo-1*phase") == [6, 3]


def test_whole_repeats_become_runs_with_their_own_b1(folder):
    for _ in range(2):
        folder.add("b1", 1, 8, **TFL).add("b1", 1, 80, ImageType=ANGLES, **TFL).mpm()
    result = imported(folder.path)
    assert series_of(result, "PDw_run-?_echo-1") == [3, 8]
    assert series_of(result, "TB1TFL") == [1, 6, 2, 7]
    served = result.sidecar("acq-famp_run-2_TB1TFL")["IntendedFor"]
    assert len(served) == 9 and all("run-2" in path for path in served)


def test_a_single_repeat_replaces_its_predecessor_unless_it_was_aborted(folder, tmp_path):
    folder.mpm().add("t1w_repeat", flip=21).add("pdw", 2)
    result = imported(folder.path)
    assert series_of(result, "echo-1") == [3, 1, 4]
    assert "--skip 4" in result.row(2) and "aborted" in result.row(5)
    assert series_of(imported(folder.path, "--skip", 4, root=tmp_path / "b"), "echo-1") == [3, 1, 2]


def test_an_unknown_mt_state_is_asked_for_and_the_rules_settle_it(folder):
    folder.add("pdw", **CUSTOM).add("t1w", flip=21, **CUSTOM).add("sat", **CUSTOM)
    imported(folder.path).assert_refused('{"sat": {"MTState": <true or false>}}', "import-rules")
    result = imported(folder.path, rules={"*": {"MTState": False}, "SAT": {"MTState": True}})
    assert series_of(result, "echo-1") == [3, 1, 2]


@pytest.mark.parametrize("name", ["gre_MT", "second"])
def test_an_unmarked_mt_series_never_passes_for_a_repeat(folder, name):
    folder.add("gre").add("gre_t1", flip=21).add(name)
    imported(folder.path).assert_refused("Series 3", '"MTState"')


def test_an_unmarked_mt_pair_does_not_become_two_runs(folder):
    imported(folder.add("pdw", **CUSTOM).add("mtw", **CUSTOM).path).assert_refused("MT state")


def test_receive_scans_serve_the_series_that_follow(folder):
    receive_pair(folder).add("pdw")
    receive_pair(folder).add("t1w", flip=21).add("mtw", MTState=True)
    result = imported(folder.path)
    assert series_of(result, "RB1COR") == [2, 5, 1, 4]
    assert "for series 3" in result.row(2) and "for series 6, 7" in result.row(4)


def test_receive_scans_after_their_series_are_asked_about(folder):
    receive_pair(receive_pair(folder.add("pdw")).add("t1w", flip=21))
    imported(folder.path).assert_refused('"Serves"')
    result = imported(folder.path, rules={"prescan": {"Serves": "previous"}})
    assert "for series 1" in result.row(2) and "for series 4" in result.row(6)


def test_the_readout_angle_of_tfl_is_not_taken_for_the_saturation(folder):
    folder.add("b1", 1, 10, **TFL).add("b1", 1, 10, ImageType=ANGLES, **TFL)
    imported(folder.path).assert_refused("Series 2", "readout", '"FlipAngle"')
    result = imported(folder.path, rules={"b1": {"FlipAngle": 90}})
    assert result.sidecar("acq-famp_TB1TFL")["FlipAngle"] == 90


def test_rf_map_and_double_angle(folder):
    for _ in range(2):
        folder.add("b1", 1, 90, PulseSequenceDetails="%SiemensSeq%\\rf_map")
    folder.add("se120", 1, 120).add("se60", 1, 60)
    result = imported(folder.path, rules={"se*": {"Kind": "TB1DAM"}})
    assert series_of(result, "TB1RFM") == [1, 2] and series_of(result, "TB1DAM") == [4, 3]
    assert "UNCHECKED" in result.row(2)


@pytest.mark.parametrize(
    "fields",
    [
        {"SequenceName": "2db1map", "FlipAngle": 30, "data": np.stack([MAP, 3 * MAP], -1)},
        {"SequenceName": "dream", "FlipAngle": 30, "data": MAP, "ImageType": ANGLES},
        {
            "Manufacturer": "Philips", "ImageType": ["ORIGINAL", "B1 MAP", "B1"], "data": MAP,
            "PhilipsRescaleSlope": 0.5, "PhilipsScaleSlope": 2 / 3,
            "UsePhilipsFloatNotDisplayScaling": 1,
        },
    ],
)  # fmt: skip
def test_a_vendors_map_is_scaled_to_percent_and_marked(folder, fields):
    result = imported(folder.add("map", 1, **fields).path)
    np.testing.assert_allclose(result.image("acq-b1_TB1map"), 110, rtol=1e-6)
    sidecar = result.sidecar("acq-b1_TB1map")
    assert sidecar["Units"] == "percent" and sidecar["UncheckedConventions"]
    assert "UNCHECKED" in result.row(1)


def test_the_scale_of_an_unknown_map_is_asked_for(folder):
    imported(folder.add("map", 1, ImageType=ANGLES).path).assert_refused('"B1Scale"')


def test_two_sessions_of_dcm2niix_are_refused(folder):
    folder.add("gre").add("gre", same=True, tag="a", AcquisitionTime="15:00:00")
    imported(folder.path).assert_refused("several people or sessions")


def test_what_the_app_compares_is_carried_over(folder):
    fields = {
        "ImageType": NORM, "PixelBandwidth": 488, "NumberOfAverages": 2, "SpoilingState": True,
        "ParallelReductionFactorInPlane": 2, "CoilCombinationMethod": "Sum of Squares",
        "ReceiveCoilName": "Head_32", "NonlinearGradientCorrection": False, "B0FieldSource": "b0",
        "PhilipsScaleSlope": 0.25, "UsePhilipsFloatNotDisplayScaling": 0,
    }  # fmt: skip
    sidecar = imported(folder.add("gre", **fields).path).sidecar("echo-1_MEGRE")
    assert fields.items() <= sidecar.items()


def test_the_app_plans_twins_runs_and_protocols_each_with_its_calibration(folder):
    for voxel in (2, 2, 3):
        folder.add("b1", 1, 8, **TFL).add("b1", 1, 80, ImageType=ANGLES, **TFL)
        for name, fields in (("pdw", {}), ("t1w", {"flip": 21}), ("mtw", {"MTState": True})):
            receive_pair(folder).add(name, voxel=voxel, **fields)
            folder.add(name, voxel=voxel, ImageType=NORM, **fields)
    plans = run(imported(folder.path).root, "--dry-run")
    assert plans.code == 0, plans.text
    assert "6 planned" in plans.text and plans.text.count("head/body") == 3
    for k in (1, 2, 3):
        assert plans.text.count(f"famp_run-{k}_TB1TFL") == 2


def test_a_repeat_with_phase_is_a_run_like_one_without(folder):
    result = imported(folder.add("gre").add("gre").add("gre", ImageType=PHASE).path)
    assert result.names("echo-1") == [
        f"run-{name}_MEGRE" for name in ("1_echo-1", "2_echo-1_part-mag", "2_echo-1_part-phase")
    ]


@pytest.mark.slow
def test_the_validator_accepts_every_kind(folder):
    receive_pair(folder).mpm().add("mtw", MTState=True, ImageType=PHASE).mpm(echoes=1, voxel=1)
    folder.add("x", 2, 3, voxel=3).add("y", 2, 20, voxel=3).add("afi", 2, 55, EchoTime=0.002)
    folder.add("tfl", 1, 8, **TFL).add("tfl", 1, 80, ImageType=ANGLES, **TFL)
    folder.add("ge", 1, 30, SequenceName="2db1map", data=np.stack([MAP, MAP], -1))
    folder.add("rf_map", 2, 90).add("dam", 2).add("fieldmap", 2).add("fieldmap", 2, ImageType=PHASE)
    rules = {
        "afi": {"RepetitionTimeExcitation": [0.02, 0.1]},
        "dam": {"Kind": "TB1DAM", "FlipAngle": [60, 120]},
    }
    result = imported(folder.path, "--session-label", "a", rules=rules)
    assert "  left out  " not in result.text
    result.assert_valid()
