"""Exports of other sites: headers decide, no guess drops a series, and bystanders are left."""

import json
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from bids_jtvmpm.importing import headers
from bids_jtvmpm.planning.series.signal_keys import USED_KEYS
from tests import toy
from tests.importing.running import converted, imported
from tests.importing.test_sorting import ANGLES, MAP, TFL, receive_pair, series_of
from tests.running import run_unregistered as run

NOT_SIEMENS = {"PulseSequenceDetails": None, "ReceiveCoilActiveElements": None}
GE = NOT_SIEMENS | {"Manufacturer": "GE", "SequenceName": "efgre3d", "ScanOptions": "FAST_GEMS"}
PHILIPS = NOT_SIEMENS | {"Manufacturer": "Philips", "SequenceName": "T1FFE", "MTState": False}
VENDORS = pytest.mark.parametrize("vendor", [{}, GE, PHILIPS], ids=["Siemens", "GE", "Philips"])


def rewrite(paths, **fields):
    for path in paths:
        dataset = pydicom.dcmread(path)
        for key, value in fields.items():
            setattr(dataset.file_meta if key == "TransferSyntaxUID" else dataset, key, value)
        dataset.save_as(path)


def scan_toy(scanner, dataset, role, **fields):
    """Scan one series of the toy, whose true maps are known."""
    echoes = [nib.load(path).get_fdata() for path in dataset.files(f"{role}*.nii.gz")]
    return scanner.echoes("mpm", echoes, 21 if role == "T1w" else 6, **fields)


def maps_of(scanner, *options, rules=None):
    """Import with the toy's B1 field, and fit."""
    scanner.scan("b1", [10000 * toy.B1])
    rules = {"b1": {"Kind": "TB1map", "B1Scale": 10000}, **(rules or {})}
    root = scanner.folder.parent / "imported/raw"
    return run(imported(scanner.folder, *options, root=root, rules=rules).root)


def test_a_sequence_is_known_by_a_whole_word(folder):
    custom = {"SequenceName": "fl3d_1k", "PulseSequenceDetails": "%CustomerSeq%\\al_mtflash3d_v2l"}
    folder.add("al_mtflash3d_sensArray", 1, voxel=8, **custom)
    folder.add("al_mtflash3d_sensBody", 1, voxel=8, ReceiveCoilActiveElements="BC", **custom)
    result = imported(folder.mpm(**custom).add("mprage", 1, SequenceName="*tfl3d1_16ns").path)
    assert len(result.names("MPM")) == 9 and len(result.names("RB1COR")) == 2
    assert "magnetisation-prepared" in result.row(6)


@VENDORS
@pytest.mark.parametrize(
    "name", ["survey_study_gre", "fieldmap_r2star", "sens_check", "dream_study"]
)
def test_a_name_does_not_outvote_the_echoes(folder, vendor, name):
    assert len(imported(folder.add(name, 4, **vendor).path).names("MEGRE")) == 4


def test_a_study_extends_the_table_of_sequences(folder, tmp_path):
    ours = {"SequenceName": "xq3d", "PulseSequenceDetails": None, "ScanningSequence": "RM"}
    folder.add("a", SequenceVariant=None, **ours)
    imported(folder.path).assert_refused("not marked as a gradient echo", code=18)
    table = tmp_path / "raw/code/import-sequences.tsv"
    table.parent.mkdir(parents=True)
    table.write_text("word\tkind\nxq3d\tflash\n")
    imported(folder.path).assert_refused("line 2 needs a word, a kind among echoes")
    table.write_text("word;kind;marks_mt\r\nXQ3D;echoes;yes\r\n", encoding="utf-16")
    assert "MT off" in imported(folder.path).row(1)


@pytest.mark.parametrize("mark", ["B1MAP", "TXMAP"])
def test_a_dream_map_is_found_among_its_companions(folder, mark):
    dream = {"PulseSequenceDetails": "%CustomerSeq%\\ThreeDream", "ProtocolName": "ThreeDream"}
    folder.add("a", 1).add("b", 1, 21).add("ThreeDream", 2, 60, **dream)
    for name, word in (("RefVolt", "REFVOLTMAP"), ("B1Map", mark)):
        kind = ["DERIVED", "PRIMARY", word, "ND"]
        folder.add(name, 1, 60, data=np.full((6, 8, 4), 540), ImageType=kind, **dream)
    np.testing.assert_allclose(imported(folder.path).image("acq-b1_TB1map"), 90, rtol=1e-6)


@pytest.mark.parametrize("mark", [{"EchoTime": None}, {"ImageType": ["DERIVED", "T2 STAR MAP"]}])
@VENDORS
def test_a_computed_map_is_no_echo(folder, vendor, mark):
    fields = vendor | {"ScanningSequence": "RM"}
    folder.add("m-FFE", **fields).add("m-FFE", 1, same=True, tag="map", **fields, **mark)
    assert series_of(imported(folder.path), "MEGRE") == [1, 1, 1]


def test_a_rule_picks_the_images_of_a_series(folder):
    for k, repetition_time in enumerate((0.03, 0.15, 0.03), 1):
        fields = {"RepetitionTime": repetition_time, "AcquisitionNumber": k}
        folder.add("B1map", 1, 60, same=k > 1, tag=str(k), **fields)
    rule = {"Kind": "TB1AFI"}
    imported(folder.path, rules={"B1map": rule}).assert_refused(
        "2: mag, TE 0.0025, TR 0.15", "Images"
    )
    result = imported(folder.path, rules={"B1map": rule | {"Images": [1, 2]}})
    assert result.sidecar("acq-tr2_TB1AFI")["RepetitionTimeExcitation"] == 0.15


@pytest.mark.parametrize(
    ("vendor", "mark"),
    [
        ({}, {"SequenceVariant": "MTC_SP", "ScanOptions": "MT_WE"}),
        (GE, {"ScanOptions": "FAST_GEMS\\MT_GEMS"}),
    ],
)
def test_an_mt_pulse_is_read_from_joined_values(folder, vendor, mark):
    folder.add("gre", 1, 21, **vendor).add("gre", 1, **vendor).add("gre", 1, **vendor | mark)
    assert series_of(imported(folder.path), "MTS") == [3, 2, 1]


def test_vfa_of_ge_needs_no_question_and_keeps_no_folder(folder):
    fields = GE | {"SequenceName": "/usr/g/research/quimby/efgre3d"}
    result = imported(folder.add("a", 1, **fields).add("b", 1, 21, **fields).path)
    assert result.sidecar("flip-2_VFA")["SequenceName"] == "efgre3d"


def test_an_on_resonance_pulse_and_a_restarted_console_give_the_true_maps(scanner, dataset):
    scan_toy(scanner, dataset, "PDw", MagnetizationTransfer="NONE")
    scan_toy(scanner, dataset, "MTw", MagnetizationTransfer="ON_RESONANCE")
    scan_toy(scanner, dataset, "T1w", MagnetizationTransfer="NONE", StudyInstanceUID="1.2.4")
    imported(scanner.folder, root=scanner.folder.with_name("x")).assert_refused("--join-studies")
    maps_of(scanner, "--join-studies").assert_true()


def test_studies_of_two_people_are_never_joined(scanner):
    scanner.echoes("a", scanner.noise(2))
    scanner.echoes("b", scanner.noise(2), 21, StudyInstanceUID="1.2.4", PatientID="other")
    imported(scanner.folder, "--join-studies").assert_refused("differ in PatientID")


@VENDORS
@pytest.mark.parametrize(
    "agent", [{"ContrastBolusAgent": "Dr Quimby's"}, {"ContrastBolusIngredient": "GADOLINIUM"}]
)
def test_a_series_after_a_contrast_agent_is_kept_apart(folder, vendor, agent):
    folder.add("pdw", **vendor).add("t1w", flip=21, **vendor).add("t1w", flip=21, **vendor, **agent)
    result = imported(folder.path)
    assert series_of(result, "echo-1*VFA") == [1, 2]
    assert "Quimby" not in json.dumps(result.sidecar("ce-agent_echo-1_MEGRE"))


def test_another_station_is_no_repeat(scanner):
    lower = toy.AFFINE - 200 * np.eye(4, k=3)[[3, 3, 0, 3]]
    for flip, affine in ((6, toy.AFFINE), (21, toy.AFFINE), (21, lower)):
        scanner.echoes(f"vfa{flip}", scanner.noise(1), flip, affine=affine)
    assert series_of(imported(scanner.folder), "VFA") == [1, 2]
    scanner.echoes("vfa6", scanner.noise(1), affine=lower)
    both = imported(scanner.folder, root=scanner.folder.with_name("both"))
    assert series_of(both, "chunk-2_VFA") == [4, 3]
    assert "2 planned" in run(both.root, "--dry-run").text


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"MTOffsetFrequency": 2000}, {"MTOffsetFrequency": 8000}),
        ({"TxRefAmp": 250}, {"TxRefAmp": 280}),
        ({"ScanOptions": "PFP"}, {"ScanOptions": "FS"}),
    ],
)
def test_an_unlike_series_replaces_none_and_the_answer_is_followed(folder, first, second):
    folder.mpm(**first).add("mtw", MTState=True, **second)
    imported(folder.path).assert_refused("no repeat of it", *first, '{"mtw#4": {"Set"')
    result = imported(folder.path, rules={"mtw#4": {"Set": "other"}})
    assert series_of(result, "echo-1_*MPM") == [3, 1, 2]
    assert series_of(result, "echo-1_MEGRE") == [4]


def test_a_far_darker_series_is_no_repeat_and_a_true_one_is_warned_of(folder, tmp_path):
    folder.add("gre", data=MAP).add("gre", flip=21).add("gre", data=0.95 * MAP)
    assert "warning: replaced by its repeat" in imported(folder.path, root=tmp_path / "a").row(1)
    imported(folder.add("gre", data=0.6 * MAP).path).assert_refused("darker", '"gre#4"')


@VENDORS
def test_two_r2star_scans_at_one_angle_give_no_r1(folder, vendor):
    folder.add("r2s", flip=25, RepetitionTime=0.125, **vendor)
    result = imported(folder.add("r2s_fs", flip=25, RepetitionTime=0.13, **vendor).path)
    assert result.names("echo-1") == [f"acq-fa25tr{tr}_echo-1_MEGRE" for tr in (125, 130)]


def test_every_key_that_the_app_uses_passes_the_import(folder):
    assert set(USED_KEYS) - set(headers.PUBLISHED) == {"IntendedFor", "RepetitionTime"}
    folder.add("pdw").add("t1w", flip=21, DeepLearning=True)
    run(imported(folder.path).root, "--dry-run").assert_refused("DeepLearning")


def test_a_stripped_philips_scale_is_asked_for(folder):
    fields = PHILIPS | {"PhilipsRescaleSlope": 2}
    folder.add("a", 1, **fields).add("b", 1, 21, **fields)
    imported(folder.path).assert_refused("(2005,100E) is missing")
    rules = {"a": {"PhilipsScaleSlope": 0.5}, "b": {"PhilipsScaleSlope": 0.25}}
    result = imported(folder.path, rules=rules)
    assert result.sidecar("flip-2_VFA")["PhilipsScaleSlope"] == 0.25
    assert run(result.root, "--dry-run").code == 0


def test_lossy_compression_reaches_the_report(scanner, dataset):
    scan_toy(scanner, dataset, "PDw", LossyImageCompression="01")
    result = imported(scanner.folder, root=scanner.folder.with_name("new") / "raw")
    assert "compressed it with loss" in result.row(1)
    assert "lossy_compression" in run(result.root).findings()


@pytest.mark.parametrize(
    "fields",
    [
        {"SOPClassUID": uid.SecondaryCaptureImageStorage, "DeviceSerialNumber": "workstation"},
        {"SeriesDescription": "localizer", "StudyInstanceUID": "1.2.4"},
        {"ScanningSequence": "SE", "PatientID": "other"},
        {"ScanningSequence": "SE", "ImagePositionPatient": [0, 0, 0], "SliceThickness": 0},
    ],
)
def test_a_bystander_stops_nothing(scanner, fields):
    scanner.echoes("gre", scanner.noise(3), DeviceSerialNumber="1")
    rewrite(scanner.scan("other", scanner.noise(1)), **fields)
    result = imported(scanner.folder)
    assert series_of(result, "MEGRE") == [1, 1, 1] and " left " in result.row(2)


def test_skip_acts_before_every_check(scanner):
    scanner.echoes("gre", scanner.noise(3))
    scanner.echoes("b", scanner.noise(3, depth=5), PatientID="other")[7].unlink()
    assert series_of(imported(scanner.folder, "--skip", 2), "MEGRE") == [1, 1, 1]


def test_a_calibration_scan_that_no_map_needs_raises_no_question(folder, tmp_path):
    receive_pair(folder).add("gre").add("b1", 1, 10, **TFL).add(
        "b1", 1, 10, ImageType=ANGLES, **TFL
    )
    assert "not needed" in imported(folder.path, root=tmp_path / "a").row(5)
    imported(folder.add("gre", flip=21).path).assert_refused("Series 5", "readout")


@VENDORS
def test_echoes_without_numbers_are_joined_by_their_times(folder, vendor):
    for echo in (1, 2, 3):
        folder.add("gre", 1, EchoNumber=None, EchoTime=0.004 * echo, **vendor)
    result = imported(folder.path)
    assert [result.sidecar(name)["EchoTime"] for name in result.names()] == [0.004, 0.008, 0.012]
    assert "UNCHECKED: its echoes were scanned one by one" in result.row(1)


@pytest.mark.parametrize("form", ["deflated", "zip", "gztar"])
def test_deflated_files_and_archives_are_read(scanner, tmp_path, form):
    volumes = scanner.noise(2)
    files, source = scanner.echoes("gre", volumes), scanner.folder
    if form == "deflated":
        rewrite(files, TransferSyntaxUID=uid.DeflatedExplicitVRLittleEndian)
    else:
        source = tmp_path / shutil.make_archive(tmp_path / "export", form, source)
    np.testing.assert_array_equal(imported(source).image("echo-2_MEGRE"), volumes[1])


def test_a_broken_archive_is_named(tmp_path):
    (tmp_path / "export.zip").write_bytes(b"PK")
    imported(tmp_path / "export.zip").assert_refused("export.zip: cannot be unpacked")


def test_echoes_are_joined_in_any_order_but_no_other_contrast_and_no_repeat(folder):
    for time in (0.012, 0.004, 0.008):
        folder.add("r2s", 1, voxel=3, EchoNumber=None, EchoTime=time)
    folder.add("mts", 1, 21, **GE).add("mts", 1, 21, EchoTime=0.00251, **GE).add("mts", 1, **GE)
    folder.add("mts", 1, EchoTime=0.004, **GE | {"ScanOptions": "MT_GEMS"})
    imported(folder.path).assert_refused("series 4, but other echo times")
    result = imported(folder.path, "--skip", 4)
    assert series_of(result, "MEGRE") == [2, 3, 1] and series_of(result, "MTS") == [7, 6, 5]


def test_a_variant_of_ges_sequence_and_a_converted_philips_scan_raise_questions(
    folder, scanner, tmp_path
):
    custom = GE | {"SequenceName": "efgre3d_mt"}
    folder.add("a", 1, **custom).add("b", 1, 21, **custom)
    imported(folder.path).assert_refused("MT state is unknown")
    for flip in (6, 21):
        scale = {"RescaleSlope": flip, "RescaleIntercept": 0, "MagnetizationTransfer": "NONE"}
        scanner.echoes("a", scanner.noise(1), flip, Manufacturer="Philips", **scale)
    other = converted(scanner.folder, tmp_path / "other")
    imported(other).assert_refused("(2005,100E) is missing")


@pytest.mark.parametrize("last", [{"echoes": 4}, {}])
def test_an_unmarked_mt_series_passes_neither_for_a_longer_scan_nor_for_a_run(folder, last):
    folder.add("gre", data=MAP).add("gre", flip=21, data=MAP).add("gre", flip=21, data=MAP)
    imported(folder.add("gre", data=0.6 * MAP, **last).path).assert_refused("4 is 40% darker")


def test_a_damaged_localiser_of_one_file_and_a_stray_archive_stop_nothing(scanner, folder):
    scanner.echoes("gre", scanner.noise(3))
    (path,) = scanner.scan("localizer", scanner.noise(1, depth=1))
    path.write_bytes(path.read_bytes()[:-20])
    assert "damaged localiser" in imported(scanner.folder, "--dry-run").row(2)
    shutil.make_archive(folder.add("swi", 4).path / "other", "zip", scanner.folder)
    assert len(imported(folder.path).names("MEGRE")) == 4
