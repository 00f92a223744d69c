import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm.derivatives import output_images
from tests.running import run_unregistered as run
from tests.running import snapshot

IMAGES = """
    anat/sub-01_R1map anat/sub-01_R2starmap anat/sub-01_MTsat anat/sub-01_M0map anat/sub-01_PDmap
    anat/sub-01_MTRmap anat/sub-01_acq-PDw_S0map anat/sub-01_acq-T1w_S0map anat/sub-01_acq-MTw_S0map
    anat/sub-01_desc-stderr_R1map anat/sub-01_desc-stderr_R2starmap anat/sub-01_desc-stderr_MTsat
    anat/sub-01_desc-brain_mask anat/sub-01_dseg anat/sub-01_label-GM_probseg
    anat/sub-01_label-WM_probseg anat/sub-01_label-CSF_probseg fmap/sub-01_TB1map
    fmap/sub-01_acq-PDw_RB1map fmap/sub-01_acq-T1w_RB1map fmap/sub-01_acq-MTw_RB1map
    anat/sub-01_desc-unbiased_R1map anat/sub-01_desc-unbiased_R2starmap
    anat/sub-01_desc-unbiased_MTsat anat/sub-01_desc-unbiased_M0map anat/sub-01_desc-unbiased_PDmap
    anat/sub-01_desc-unbiased_MTRmap anat/sub-01_desc-fastdecay_mask
"""


def test_the_expected_images_are_finite_and_on_the_reference_grid(head):
    raw, result = head
    folder, reference = result.out / "sub-01", nib.load(next(raw.rglob("*PDw_echo-1*.nii.gz")))
    coarse = [f"anat/sub-01_acq-{name}_desc-sigma_noise" for name in ("PDw", "T1w", "MTw")]
    assert set(folder.rglob("*.nii.gz")) == {
        folder / f"{name}.nii.gz" for name in [*IMAGES.split(), *coarse]
    }
    for name in IMAGES.split():
        image = nib.load(folder / f"{name}.nii.gz")
        assert np.isfinite(image.get_fdata()).all()
        assert image.get_data_dtype() == (
            np.uint8 if name.endswith(("mask", "dseg")) else np.float32
        )
        np.testing.assert_array_equal(image.affine, reference.affine)
        sidecar = json.loads((folder / f"{name}.json").read_text())
        assert sidecar["FormatVersion"] == 1
        assert raw / sidecar["SpatialReference"].removeprefix("bids:raw:") == Path(
            reference.get_filename()
        )


def validation_errors(folder):
    scripts = Path(sys.executable).parent
    settings = {"DENO_NO_UPDATE_CHECK": "1", "PATH": f"{scripts}:{os.environ['PATH']}"}
    command = [scripts / "bids-validator-deno", folder, "--json"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True)
    return [
        one for one in json.loads(done.stdout)["issues"]["issues"] if one["severity"] == "error"
    ]


def test_the_official_validator_finds_no_error(head):
    raw, result = head
    assert run(raw, level="group", out=result.out).code == 0
    assert validation_errors(raw) == validation_errors(result.out) == []


def test_sidecars_say_what_ran(dataset):
    result = run(
        dataset.root,
        "--lambda",
        70,
        0.2,
        "--sigma",
        9,
        "--refit",
        "--likelihood",
        "rice",
        "--mt-b1-model",
        "lipp",
    )
    sidecar = result.json("MTsat")
    assert (
        sidecar["Lambda"],
        sidecar["Sigma"]["T1w"],
        sidecar["Likelihood"],
        sidecar["Refit"],
    ) == ([70, 0.2], 9, "rice", True)
    assert sidecar["Corrections"]["MTsatTransmitField"]["Constant"] == 1.2
    assert not sidecar["Corrections"]["Registration"]["Applied"]
    assert all(
        (dataset.root / uri.removeprefix("bids:raw:")).exists() for uri in sidecar["Sources"]
    )
    assert [len(result.json(name)["Sources"]) for name in ("MTsat", "R2starmap")] == [17, 16]
    assert "Lambda" not in run(dataset.root, "--method", "nlls", "--overwrite").json("R1map")
    assert (
        run(dataset.root, "--lambda", "auto", "--overwrite").json("R1map")["LambdaSource"]
        == "cross-validation"
    )


def test_the_input_is_never_written(dataset, tmp_path):
    before = snapshot(dataset.root)
    (tmp_path / "link").symlink_to(dataset.root)
    for out in (dataset.root, dataset.root / "sub-01", tmp_path / "link"):
        run(dataset.root, out=out).assert_refused("never written", code=73)
    assert run(dataset.root).code == 0
    assert snapshot(dataset.root) == before


def test_unusable_output_folders(dataset, tmp_path):
    run(dataset.root, out=dataset.option_file({}) / "out").assert_refused(
        "cannot be written", code=73
    )
    dataset.option_file({"GeneratedBy": [{"Name": "other"}]}, "dataset_description.json")
    run(dataset.root, out=tmp_path).assert_refused("did not make", code=73)


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 73, "No space left"),
        (KeyboardInterrupt(), 130, "Stopped"),
        (ZeroDivisionError("oops"), 1, "Please report"),
    ],
)
def test_a_failure_while_writing_leaves_earlier_outputs_whole(
    dataset, monkeypatch, error, code, words
):
    first = run(dataset.root)
    before = snapshot(first.out / "sub-01" / "anat")

    def write_half(path, *arguments):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"half")
        raise error

    monkeypatch.setattr(output_images, "write_image", write_half)
    run(dataset.root, "--overwrite").assert_refused(words, code=code)
    assert snapshot(first.out / "sub-01" / "anat") == before
    assert not list(first.out.rglob("*staging*"))
    assert "skipped" in run(dataset.root).text
