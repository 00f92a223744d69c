"""Real exports go to maps."""

import json
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest

from bids_jtvmpm.importing import siemens
from tests import toy
from tests.importing.running import converted, imported
from tests.importing.scanner import Scanner
from tests.running import run_unregistered as run


@pytest.fixture(scope="module")
def hmri_import(data, tmp_path_factory):
    """The hMRI demo session, with echoes simulated on the grid of its SE/STE scan."""
    source = tmp_path_factory.mktemp("hmri") / "export"
    shutil.copytree(data / "hmri-export", source, copy_function=shutil.copyfile)
    for path in (source, *source.iterdir()):
        path.chmod(0o755)
    anatomy = nib.load(min(source.glob("mfc_seste*/*-00006-*-1.nii")))
    head = anatomy.get_fdata() > 100
    rng = np.random.default_rng(0)
    for sidecar in sorted(source.glob("*3dflash*/*.json")):
        (header,) = json.loads(sidecar.read_text())["acqpar"]
        angle = np.deg2rad(header["FlipAngle"])
        decay = np.exp(-0.025)  # R1 of 1/s over a TR of 25 ms
        mt_saturation = 0.015 if sidecar.parent.name.startswith("mtw") else 0
        left = 1 - mt_saturation
        signal = 8000 * head * np.sin(angle) * (1 - decay) / (1 - left * np.cos(angle) * decay)
        noise = 4 * rng.standard_normal((2, *head.shape))
        echo = np.hypot(signal * np.exp(-0.02 * header["EchoTime"]) + noise[0], noise[1])
        toy.save(sidecar.with_suffix(".nii"), np.rint(echo), None, anatomy.affine, np.int16)
    return imported(source, "--participant-label", "01")


def test_the_hmri_session_equals_its_published_bids_form(hmri_import, data):
    theirs = sorted((data / "hmri-calibration").rglob("*.nii.gz"))
    assert len(hmri_import.names("_MPM")) == 22
    assert len(hmri_import.names()) == 22 + len(theirs)
    for path in theirs:
        name = path.name.removeprefix("sub-01_").removesuffix(".nii.gz")
        ours = nib.load(hmri_import.path(name))
        reference = nib.load(path)
        np.testing.assert_array_equal(ours.get_fdata(), reference.get_fdata(), err_msg=name)
        np.testing.assert_allclose(ours.affine, reference.affine, atol=1e-4)
        for key, value in json.loads(toy.sidecar_of(path).read_text()).items():
            assert hmri_import.sidecar(name)[key] == pytest.approx(value), (name, key)
    for coil, name in (("head", "HeadNeck_64"), ("body", "Body")):
        assert hmri_import.sidecar(f"acq-{coil}PDw_RB1COR")["ReceiveCoilName"] == name
    for role, count in (("PDw", 8), ("MTw", 6), ("T1w", 8)):
        served = hmri_import.sidecar(f"acq-body{role}_RB1COR")["IntendedFor"]
        assert [f"acq-{role}_" in path for path in served] == [True] * count


def test_nothing_of_the_hmri_session_identifies_it(hmri_import):
    text = "".join(path.read_text() for path in hmri_import.root.rglob("*.json"))
    for word in ("XX00001", "Example", "2018", "737119", "167025", "MRC35437", "1.3.12.2"):
        assert word not in text
    for path in hmri_import.root.rglob("*.nii.gz"):
        assert nib.load(path).header["descrip"] == b""  # SPM writes the date here


@pytest.mark.slow
def test_the_hmri_session_goes_to_maps_with_the_published_b1_field(hmri_import, data, tmp_path):
    hmri_import.assert_valid()
    twin = tmp_path / "twin" / "raw"
    shutil.copytree(hmri_import.root, twin, ignore=shutil.ignore_patterns("fmap"))
    (twin / "sub-01" / "fmap").mkdir()
    for path in (data / "hmri-calibration" / "sub-01" / "fmap").iterdir():
        shutil.copyfile(path, twin / "sub-01" / "fmap" / path.name)
    ours = run(hmri_import.root)
    theirs = run(twin)
    np.testing.assert_allclose(ours.map("TB1map"), theirs.map("TB1map"), rtol=0.005)
    assert np.median(ours.map("R2starmap")[ours.map("R1map") > 0]) == pytest.approx(20, rel=0.05)


@pytest.mark.slow
def test_real_dicom_and_its_conversion_give_one_r2star_map(data, tmp_path):
    sources = data / "dicom-megre", converted(data / "dicom-megre", tmp_path / "nifti")
    maps = []
    for k, source in enumerate(sources):
        result = imported(source, root=tmp_path / str(k) / "raw")
        assert len(result.names("part-mag_MEGRE")) == len(result.names("part-phase_MEGRE")) == 6
        result.assert_valid()
        maps.append(run(result.root).map("R2starmap"))
    np.testing.assert_array_equal(*maps)
    names = [f"echo-{k}_part-mag_MEGRE" for k in range(1, 7)]
    echoes = np.array([result.image(name) for name in names])
    bright = echoes[0] > 500
    times = [result.sidecar(name)["EchoTime"] for name in names]
    slopes = -np.polyfit(times, np.log(echoes[:, bright].clip(1)), 1)[0]
    assert np.median(maps[0][bright]) == pytest.approx(np.median(slopes), rel=0.1)


def test_the_phase_encoding_direction_is_that_of_dcm2niix(data, tmp_path):
    folder = converted(data / "dicom-megre", tmp_path / "nifti")
    header = pydicom.dcmread(data / "dicom-megre" / "IM0000")
    path = min(folder.glob("*.nii.gz"))
    direction = siemens.phase_encoding(
        list(header.ImageOrientationPatient),
        header.InPlanePhaseEncodingDirection,
        siemens.private_headers(header)[1],
        nib.load(path).affine,
    )
    assert direction == json.loads(toy.sidecar_of(path).read_text())["PhaseEncodingDirection"]


@pytest.mark.slow
def test_a_shuffled_dicom_session_gives_the_maps_of_its_bids_twin(data, dataset, clean, tmp_path):
    header = pydicom.dcmread(data / "dicom-megre" / "IM0000")
    tags = siemens.csareader.get_csa_header(header, "series")["tags"]
    protocol = tags["MrPhoenixProtocol"]["items"][0]
    scanner = Scanner(tmp_path / "dicom", header, protocol)
    scanner.scan("b1", [10000 * toy.B1])
    for name, role, flip in (("c", "MTw", 6), ("b", "T1w", 21), ("a", "PDw", 6)):
        echoes = [nib.load(path).get_fdata() for path in dataset.files(f"{role}*.nii.gz")]
        scanner.echoes(name, echoes, flip, mt=role == "MTw", protocol={})
    rules = {"b1": {"Kind": "TB1map", "B1Scale": 10000}}
    result = imported(scanner.folder, root=tmp_path / "imported" / "raw", rules=rules)
    result.assert_valid()
    run(result.root).assert_same(clean)
