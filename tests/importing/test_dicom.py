"""DICOM that is whole, and DICOM that is not."""

import gzip
import shutil

import numpy as np
import pydicom
import pytest

from tests.importing.running import converted, imported
from tests.running import snapshot

SESTE = {
    "lRepetitions": 3, "lContrasts": 2, "sKSpace.lPhaseEncodingLines": 48, "sPat.lAccelFactPE": 2,
    "sWipMemBlock.alFree[4]": 140, "sWipMemBlock.alFree[5]": 260, "sWipMemBlock.alFree[13]": 33800,
}  # fmt: skip
SEVEN_TESLA = {
    "sWiPMemBlock.alFree[0]": 34910, "sWiPMemBlock.adFree[2]": 330.0, "lRepetitions": 3,
    "sWiPMemBlock.adFree[3]": 15.0, "sKSpace.lPhaseEncodingLines": 24,
}  # fmt: skip


def seste(scanner, protocol=SESTE, sequence="seste1d3d2", pairs=4):
    volumes = scanner.noise(2 * pairs)
    scanner.scan(
        "b1", volumes, protocol, SequenceName=sequence, ScanningSequence="RM", FlipAngle=0,
        EchoNumbers=(1, 2) * pairs, EchoTime=(39.06, 130) * pairs, RepetitionTime=500,
        AcquisitionNumber=tuple(k // 2 + 1 for k in range(2 * pairs)),
        AcquisitionTime=tuple(f"1000{12 * (k // 2):02}" for k in range(2 * pairs)),
    )  # fmt: skip
    return volumes


@pytest.mark.parametrize(
    ("protocol", "sequence", "angles", "mixing"),
    [
        (SESTE, "seste1d3d2", (115, 110, 105, 100), 0.0338),
        (SEVEN_TESLA, "b1epi2d3d2", (165, 157.5, 150, 142.5), 0.03491),
    ],
)
def test_each_seste_image_gets_its_angle(scanner, protocol, sequence, angles, mixing):
    volumes = seste(scanner, protocol, sequence)
    result = imported(scanner.folder)
    for k, volume in enumerate(volumes):
        name = f"echo-{k % 2 + 1}_flip-{k // 2 + 1:02}_TB1EPI"
        sidecar = result.sidecar(name)
        np.testing.assert_array_equal(result.image(name), volume)
        assert (sidecar["FlipAngle"], sidecar["MixingTime"]) == (angles[k // 2], mixing)
        assert (sidecar["TotalReadoutTime"], sidecar["RepetitionTimeExcitation"]) == (0.01296, 0.5)
    assert ("hMRI toolbox" in result.row(1)) == (sequence != "seste1d3d2")


def test_seste_from_dcm2niix_is_asked_for_and_settled_by_rules(scanner, tmp_path):
    volumes = seste(scanner)
    source = converted(scanner.folder, tmp_path / "nifti")
    imported(source).assert_refused('{"b1": {"FlipAngle": <4 angles', "MixingTime", "import-rules")
    rule = {"FlipAngle": [115, 110, 105, 100], "MixingTime": 0.0338, "TotalReadoutTime": 0.013}
    result = imported(source, rules={"b1": rule})
    assert result.sidecar("echo-2_flip-03_TB1EPI")["FlipAngle"] == 105
    np.testing.assert_array_equal(result.image("echo-2_flip-03_TB1EPI"), volumes[5])


def test_an_aborted_seste_scan_gives_way_to_its_repeat(scanner):
    seste(scanner, pairs=3)
    imported(scanner.folder).assert_refused("3 of its 4 pairs", "--skip 1")
    seste(scanner)
    assert "aborted" in imported(scanner.folder).row(1)


def test_afi_gets_its_second_repetition_time(scanner, tmp_path):
    volumes = scanner.noise(2)
    protocol = {"alTR[0]": 25000, "alTR[1]": 125000, "tSequenceFileName": '""kp_afib1""'}
    scanner.scan("b1", volumes, protocol, FlipAngle=55)
    result = imported(scanner.folder)
    for name, time, volume in zip(("tr1", "tr2"), (0.025, 0.125), volumes, strict=True):
        assert result.sidecar(f"acq-{name}_TB1AFI")["RepetitionTimeExcitation"] == time
        np.testing.assert_array_equal(result.image(f"acq-{name}_TB1AFI"), volume)
    source = converted(scanner.folder, tmp_path / "nifti")
    imported(source).assert_refused("both repetition times", '"RepetitionTimeExcitation": [')


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def remove_everywhere(files):
    for path in files[2::5]:
        path.unlink()


def other_pixels(files):
    header = pydicom.dcmread(files[3])
    header.PixelData = header.PixelData[::-1]
    header.save_as(files[3].with_name("copy"))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda files: files[7].unlink(), "a slice is missing"),
        (lambda files: files[-1].unlink(), "a slice is missing"),
        (remove_everywhere, "a slice is missing between"),
        (lambda files: cut(files[7], -20), "is truncated"),
        (lambda files: cut(files[7], 1200), "is truncated"),
        (lambda files: cut(files[7], 200), "truncated or damaged before"),
        (lambda files: cut(files[7], 0), "a slice is missing"),
        (other_pixels, "different pixels"),
    ],
)
def test_a_damaged_series_is_refused(scanner, damage, words):
    damage(scanner.echoes("gre", scanner.noise(3, depth=5)))
    result = imported(scanner.folder)
    result.assert_refused("Series 1 (gre)", words, "--skip 1")
    assert not result.root.exists()


@pytest.mark.parametrize("damage", [lambda files: files[7].unlink(), remove_everywhere])
def test_a_slice_that_dcm2niix_missed_is_noticed(scanner, tmp_path, damage):
    damage(scanner.echoes("gre", scanner.noise(3, depth=5)))
    imported(converted(scanner.folder, tmp_path / "nifti")).assert_refused("a slice is missing")


def test_a_last_slice_that_all_echoes_lack_is_named(scanner):
    for path in scanner.echoes("gre", scanner.noise(2, depth=5))[4::5]:
        path.unlink()
    assert "only 4 of 5 slices" in imported(scanner.folder).row(1)


def test_copies_foreign_files_and_damage_elsewhere_do_no_harm(scanner):
    volumes = scanner.noise(2)
    files = scanner.echoes("gre", volumes)
    cut(scanner.scan("localizer", scanner.noise(1))[0], -20)
    shutil.copy(files[0], scanner.folder / "again\n.dcm")
    cut(shutil.copy(files[1], scanner.folder / "half"), -20)
    (scanner.folder / "notes\x1b[2J.txt").write_text("DICM" * 10)
    (scanner.folder / "loop").symlink_to(scanner.folder)
    before = snapshot(scanner.folder / "0")
    result = imported(scanner.folder)
    np.testing.assert_array_equal(result.image("echo-1_MEGRE"), volumes[0])
    assert "is a duplicate of" in result.text and "notes\\x1b[2J.txt" in result.text
    assert snapshot(scanner.folder / "0") == before


@pytest.mark.parametrize("key", ["PatientID", "PatientName", "StudyInstanceUID"])
def test_several_people_are_refused_without_naming_them(scanner, key):
    scanner.echoes("gre", scanner.noise(2))
    scanner.echoes("gre", scanner.noise(2), **{key: "1.777"})
    result = imported(scanner.folder)
    result.assert_refused("several people", key)
    assert "Quimby" not in result.text and not result.root.exists()


def test_hostile_names_stay_text_and_no_name_reaches_the_dataset(scanner, tmp_path):
    name = "../[red]Quimby[/] $(touch x) <b>\x1b[2J%n"
    scanner.echoes(name, scanner.noise(2))
    result = imported(scanner.folder)
    assert name.replace("\x1b", "\\x1b") in result.row(1)
    assert result.names() == ["echo-1_MEGRE", "echo-2_MEGRE"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dicom", "raw"]
    for path in (path for path in result.root.rglob("*") if path.is_file()):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        for word in (b"Quimby", b"Zelda", b"ZQ4711", b"1971", b"2020", b"Time="):
            assert word not in content, path


def test_implicit_files_without_a_preamble_are_read(scanner):
    volumes = scanner.noise(2)
    for path in scanner.echoes("gre", volumes):
        header = pydicom.dcmread(path)
        header.preamble = None
        header.file_meta = pydicom.dataset.FileMetaDataset()
        pydicom.dcmwrite(path, header, implicit_vr=True, little_endian=True)
    np.testing.assert_array_equal(imported(scanner.folder).image("echo-2_MEGRE"), volumes[1])
