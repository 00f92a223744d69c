"""Seeded properties of the header readers."""

import contextlib
import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_jtvmpm.importing import siemens
from bids_jtvmpm.importing.headers import PUBLISHED, checked
from bids_jtvmpm.importing.sources import dicom
from bids_jtvmpm.importing.sources.hmri import read_acqpar
from tests.importing.running import imported
from tests.importing.scanner import phoenix

JUNK = [None, "", " ", "1,5", "\x1b\0", -1, 0, 1e308, 10**400, float("nan"), True]
JUNK += [[], [[]], {"a": 1}, [1, "x"], 2.5]


def junk(rng):
    return JUNK[rng.integers(len(JUNK))]


def test_a_protocol_is_read_back_whatever_its_zeros_and_spelling():
    rng = np.random.default_rng(0)
    for _ in range(50):
        longs = rng.integers(-5, 40000, 20) * (rng.random(20) < 0.5)
        times = rng.integers(1000, 10**6, 2)
        block = rng.choice(["sWipMemBlock", "sWiPMemBlock"])
        settings = {f"{block}.alFree[{k}]": value for k, value in enumerate(longs) if value}
        settings |= {f"alTR[{k}]": time for k, time in enumerate(times)} | {"tName": '""a = 1""'}
        text = phoenix(settings).replace("\n", rng.choice(["\n", "\r\n"]))
        protocol = siemens.read_protocol(siemens.parse_phoenix(text), {})
        np.testing.assert_array_equal(protocol.longs, np.trim_zeros(longs, "b"))
        np.testing.assert_allclose(protocol.repetition_times, times / 1e6)


def test_a_garbled_protocol_is_no_crash():
    rng = np.random.default_rng(1)
    whole = phoenix({"alTR[0]": 25000, "sPrepPulses.ucMTC": "0x1", "sWipMemBlock.adFree[2]": -1.5})
    for _ in range(500):
        text = list(whole)
        for k in rng.integers(len(text), size=3):
            text[k] = rng.choice(list("-+.[]=x09e \n"))
        protocol = siemens.read_protocol(siemens.parse_phoenix("".join(text)), {})
        assert protocol is None or np.isfinite(protocol.doubles).all()


def test_any_values_give_a_header_that_json_can_hold():
    rng = np.random.default_rng(2)
    keys = (
        *PUBLISHED,
        "RepetitionTime",
        "MRScaleSlope",
        "ImageOrientationPatient",
        "AcquisitionTime",
    )
    for _ in range(100):
        raw = {key: junk(rng) for key in keys}
        raw["MrPhoenixProtocol"] = {key: junk(rng) for key in ("alTR", "sKSpace", "lContrasts")}
        for header in (checked(raw), read_acqpar([raw], np.eye(4), 1.0)[0]):
            assert "\\u001b" not in json.dumps(header, allow_nan=False)
            assert header.get("EchoTime", 1) > 0


def test_acqpar_times_become_seconds_at_any_depth():
    rng = np.random.default_rng(3)
    for depth in range(6):
        time = round(rng.uniform(1, 30), 2)
        nested = {"EffectiveEchoTime": time}
        for _ in range(depth):
            nested = {"Sequence": [nested]}
        header, _ = read_acqpar([{"RepetitionTime": 25, **nested}], np.eye(4), 1.0)
        assert header["EchoTime"] == pytest.approx(time / 1000)
        assert header["RepetitionTimeExcitation"] == 0.025


def test_phase_encoding_points_the_same_way_on_any_grid():
    rng = np.random.default_rng(4)
    for _ in range(50):
        axes = Rotation.random(random_state=rng).as_matrix()
        positive = int(rng.integers(2))
        affine = np.eye(4)
        affine[:3, :3] = axes[:, rng.permutation(3)] * rng.choice([-3, -1, 2], 3)
        cosines = list((axes[:, :2].T * (-1, -1, 1)).flat)
        flag = {"PhaseEncodingDirectionPositive": positive}
        direction = siemens.phase_encoding(cosines, "COL ", flag, affine)
        step = affine[:3, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
        np.testing.assert_allclose(step / np.linalg.norm(step), axes[:, 1] * (2 * positive - 1))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_index_of_a_cut_file_is_true_as_far_as_it_goes(scanner):
    path = scanner.echoes("gre", scanner.noise(1))[0]
    content = path.read_bytes()
    whole = dicom.index_file(path)
    assert (whole["SeriesDescription"], whole["PatientID"]) == ("gre", "ZQ4711")
    for size in np.random.default_rng(5).integers(len(content), size=200):
        path.write_bytes(content[:size])
        with contextlib.suppress(dicom.DamagedError):
            if file := dicom.index_file(path):
                assert file.fields.items() <= whole.fields.items()
                assert dicom.truncated([file])


def test_garbled_sidecars_are_imported_or_refused(folder):
    rng = np.random.default_rng(6)
    sidecars = {path: path.read_text() for path in sorted(folder.mpm().path.glob("*.json"))}
    for _ in range(20):
        for path, text in sidecars.items():
            content = json.loads(text)
            content[rng.choice(list(content))] = junk(rng) if rng.random() < 0.3 else None
            path.write_text(text if rng.random() < 0.6 else json.dumps(content))
        assert imported(folder.path, "--dry-run").code in (0, 18, 65)


def test_a_header_embedded_by_hmri_is_read_and_not_passed_on(tmp_path):
    (tmp_path / "export").mkdir()
    for echo in (1, 2):
        header = {"SeriesNumber": 3, "EchoTime": 2.3 * echo, "ScanningSequence": "GR"}
        text = json.dumps({"acqpar": [header | {"PatientName": "Quimby"}]})
        image = nib.Nifti1Image(np.full((4, 4, 4), echo, np.int16), np.eye(4))
        image.header.extensions.append(nib.nifti1.Nifti1Extension(27, text.encode()))
        image.to_filename(tmp_path / "export" / f"s{echo}.nii")
    result = imported(tmp_path / "export")
    assert result.sidecar("echo-2_MEGRE")["EchoTime"] == 0.0046
    assert not nib.load(result.path("echo-2_MEGRE")).header.extensions
