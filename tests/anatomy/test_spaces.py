"""Template space, through the real TemplateFlow client on a home that the tests fill."""

import importlib.util
import os
import socket
import subprocess

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from bids_jtvmpm.anatomy import warps
from bids_jtvmpm.anatomy.template import built_in_path
from tests import toy
from tests.running import COMMAND, Run, run, snapshot, table

NAME = "MNI152NLin2009cAsym"


@pytest.fixture
def home(tmp_path):
    """A stand-in for the template: the built-in one, at 2 mm, with another origin."""
    t1w, white = (nib.load(built_in_path(kind)).slicer[::2, ::2, ::2] for kind in ("t1", "wm"))
    folder, affine = tmp_path / "home" / f"tpl-{NAME}", t1w.affine + 20 * np.eye(4, k=3)
    images = {
        "T1w": t1w.get_fdata(),
        "desc-brain_mask": t1w.get_fdata() > 0,
        "atlas-Toy_dseg": white.get_fdata() > 0.97 * white.get_fdata().max(),
    }
    for ending, image in images.items():
        toy.save(folder / f"tpl-{NAME}_res-02_{ending}.nii.gz", image, affine=affine)
    (folder / f"tpl-{NAME}_atlas-Toy_dseg.tsv").write_text("index\tname\n1\tdeep white\n")
    (folder / "template_description.json").write_text("{}")
    for ending in ("T1w", "desc-brain_mask"):
        (folder / f"tpl-{NAME}_res-01_{ending}.nii.gz").touch()  # listed, but not downloaded
    for path in [*folder.iterdir(), folder, folder.parent]:
        path.chmod(0o555)
    return folder.parent


def offline(home, raw, *options):
    """Run with every download sent to a port of our own that accepts nothing."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
        settings = {"TEMPLATEFLOW_HOME": str(home), "https_proxy": proxy, "no_proxy": ""}
        environment = (
            os.environ | settings | {key.upper(): value for key, value in settings.items()}
        )
        command = [*COMMAND, raw, home.parent / "out", "participant", *options]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return Run(done.returncode, done.stderr, home.parent / "out")


def check_space(result, space, ending, template):
    fixed, moved = nib.load(template), nib.load(result.path(f"space-{ending}_MTsat.nii.gz"))
    np.testing.assert_allclose(moved.affine, fixed.affine)
    brain = fixed.get_fdata() > 0
    assert np.corrcoef(fixed.get_fdata()[brain], moved.get_fdata()[brain].clip(0, 3))[0, 1] > 0.75
    there, back = (
        sitk.ReadTransform(result.path(f"from-{a}_to-{b}_mode-image_xfm.*"))
        for a, b in (("PDw", space), (space, "PDw"))
    )
    again = sitk.Resample(
        sitk.ReadImage(result.path("MTsat.nii.gz")), sitk.ReadImage(template), there
    )
    assert np.median(np.abs(sitk.GetArrayFromImage(again).T - moved.get_fdata())[brain]) < 1e-4
    assert back.TransformPoint(there.TransformPoint((-10, 20, 15))) == pytest.approx(
        (-10, 20, 15), abs=0.3
    )


@pytest.mark.slow
def test_templateflow_space_and_atlas_from_a_read_only_home(head, home):
    before = snapshot(home)
    result = offline(
        home, head[0], "--method", "loglin", "--output-spaces", f"{NAME}:res-2", "--atlas", "Toy"
    )
    assert result.code == 0, result.text
    check_space(result, NAME, f"{NAME}_res-2", next(home.rglob("*res-02_T1w*")))
    method = result.json(f"space-{NAME}_res-2_R1map")["Normalisation"]
    assert ("SyN" in method) == bool(importlib.util.find_spec("ants"))
    (row,) = (
        row
        for row in table(result.path("stats.tsv"))
        if (row["region"], row["map"]) == ("deep white", "R1")
    )
    assert float(row["median"]) == pytest.approx(1.05, rel=0.06)
    assert snapshot(home) == before


def test_the_built_in_space_needs_no_download_and_no_extra(head, tmp_path, monkeypatch):
    monkeypatch.setattr(warps, "has_syn", lambda threads: False)
    space = "MNI152NLin2009aSym"
    result = run(
        head[0], "--method", "loglin", "--output-spaces", space, out=tmp_path, register=True
    )
    check_space(result, space, space, built_in_path("t1"))
    assert result.json(f"space-{space}_R1map")["Normalisation"] == "affine (SimpleITK)"


@pytest.mark.parametrize(
    ("space", "words"),
    [
        (f"{NAME}:res-1", ["nor reachable", "api.get(", "resolution=1"]),
        ("Atlantis", ["lists no T1w"]),
    ],
)
def test_an_unavailable_template_is_refused_at_the_start(dataset, home, space, words):
    result = offline(home, dataset.root, "--output-spaces", space)
    result.assert_refused(*words)
    assert not result.out.exists()
