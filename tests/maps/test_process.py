"""Whole runs against known maps, simulated and real."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm import InputError, run_dataset
from bids_jtvmpm.cli import simulate
from tests import toy
from tests.running import run


@pytest.mark.parametrize("method", ["jtv", "tikhonov", "nlls", "loglin"])
def test_every_method_recovers_the_maps(dataset, method):
    result = run(dataset.root, "--method", method)
    result.assert_true(rtol=0.06 if method == "tikhonov" else 0.03)  # which blurs edges
    true = toy.intercept(6, 0.025, False)
    assert np.median((result.map("acq-PDw_S0map") / (true + 1e-9))[toy.HEAD]) == pytest.approx(
        1, abs=0.005
    )


def test_a_moving_head(head):
    raw, result = head
    for name, suffix in (("R1", "R1map"), ("R2star", "R2starmap"), ("MTsat", "MTsat")):
        true, white = (
            nib.load(raw / f"derivatives/truth/sub-01/{n}.nii.gz").get_fdata()
            for n in (name, "mask-WM")
        )
        assert np.median(result.map(suffix)[white > 0] / true[white > 0]) == pytest.approx(
            1, abs=0.04
        )


def test_python_api(dataset, tmp_path):
    (outcome,) = run_dataset(
        str(dataset.root), tmp_path / "out", participant_label="sub-01", method="loglin"
    )
    assert (outcome.name, outcome.status, outcome.verdict) == ("sub-01", "done", "pass")
    with pytest.raises(InputError, match="no such folder"):
        run_dataset(tmp_path / "absent", tmp_path / "out")


@pytest.mark.parametrize(
    "options",
    [
        ("--lambda", 1),
        ("--lambda", "auto", 1),
        ("--lambda", 0, 1),
        ("--refit", "--method", "nlls"),
        ("--sigma", "nan"),
        ("--likelihood", "rice", "--method", "loglin"),
        ("--shard", "0/2"),
        ("--output-spaces", "a/b"),
    ],
)
def test_contradictory_options(dataset, options):
    run(dataset.root, *options).assert_refused(options[0], code=2)


def test_the_simulator_overwrites_nothing(dataset):
    assert simulate([str(dataset.root)]) == 73


def published(data, name, result, suffix):
    image = nib.load(result.path(f"{suffix}.nii.gz")).get_fdata()
    cases = json.loads((data / name / "derivatives/expected/voxels.json").read_text())
    return np.array([image[tuple(case["voxel"])] for case in cases]), {
        key: [case[key] for case in cases] for key in cases[0]
    }


@pytest.mark.slow
def test_real_mts_gives_the_published_values_and_a_brain(data, tmp_path):
    options = "--method", "loglin", "--small-angle"
    result = run(data / "qmrlab-mts", *options, out=tmp_path, register=False)  # as published
    for suffix, key, power in (("R1map", "T1", -1), ("MTsat", "MTSAT", 1), ("MTRmap", "MTR", 1)):
        found, expected = published(data, "qmrlab-mts", result, suffix)
        np.testing.assert_allclose(found**power, expected[key], rtol=1e-5)
    metrics = result.json("qc")["Metrics"]
    assert 1300 < metrics["brain_ml"] < 1800
    assert metrics["MTsat_WM"] > 1.6 * metrics["MTsat_GM"] > 10 * metrics["MTsat_CSF"]
    assert list(result.findings()) == ["no_b1", "slab_profile"]


def test_real_vfa_gives_the_published_values(data, tmp_path):
    result = run(data / "qmrlab-vfa", "--method", "loglin", out=tmp_path)
    for suffix, key, power in (("R1map", "T1", -1), ("M0map", "M0", 1)):
        found, expected = published(data, "qmrlab-vfa", result, suffix)
        np.testing.assert_allclose(found**power, expected[key], rtol=1e-3)


def test_real_megre_crop(data, tmp_path):
    result = run(data / "megre-crop", out=tmp_path)
    echoes = [
        nib.load(path).get_fdata() for path in sorted((data / "megre-crop").rglob("*.nii.gz"))
    ]
    assert np.median(result.map("R2starmap")) == pytest.approx(
        np.median(np.log(echoes[0] / echoes[2])) / 0.008, rel=0.03
    )


def test_mpm_simulated_by_others(data, tmp_path):
    result = run(data / "wias-mpm", out=tmp_path)

    def inside(path):
        return nib.load(path).get_fdata()[nib.load(truth / "mask.nii.gz").get_fdata() > 0]

    truth = data / "wias-mpm/derivatives/truth"
    assert (
        np.sqrt(
            np.mean(
                (inside(result.path("R2starmap.nii.gz")) - inside(truth / "R2star.nii.gz")) ** 2
            )
        )
        < 4.1
    )
    for name, suffix in (("R1", "R1map"), ("MTsat", "MTsat")):
        assert (
            np.corrcoef(inside(result.path(f"{suffix}.nii.gz")), inside(truth / f"{name}.nii.gz"))[
                0, 1
            ]
            > 0.85
        )


@pytest.mark.slow
def test_unicort_takes_most_of_the_transmit_field_out_of_r1(head, head_copy):
    r1 = head[1].map("R1map")  # with the measured field
    white = nib.load(head_copy.root / "derivatives/truth/sub-01/mask-WM.nii.gz").get_fdata()
    spread = {}
    for b1 in ("none", "unicort"):
        result = run(head_copy.root, "--b1", b1, out=head_copy.root.parent / b1)
        spread[b1] = np.log(result.map("R1map")[white > 0] / r1[white > 0]).std()
    assert spread["unicort"] < 0.4 * spread["none"]
    assert "assumed" in result.path("R1map.json").read_text()
