"""A message names the true cause, and its remedy works."""

import re

import numpy as np

from tests import toy
from tests.running import run_unregistered as run


def test_phase_images_without_their_part_are_refused_before_the_fit(dataset):
    dataset.edit("MPM", ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    result = run(dataset.root, "--dry-run")
    result.assert_refused("these are phase images", "part-phase")
    (overrides := dataset.root.parent / "m.json").write_text(re.search("{.*}", result.text)[0])
    assert run(dataset.root, "--dry-run", "--metadata", overrides).code == 0


def test_an_mt_pair_with_the_suffix_mtr_is_named_with_the_suffix_that_works(dataset):
    for path in dataset.files("MPM"):
        if "echo-1_" in path.name and "T1w" not in path.name:
            path.rename(path.with_name("sub-01_mt-" + path.name.split("_mt-")[1]))
        else:
            path.unlink()
    dataset.rename("_MPM", "_MTR")
    run(dataset.root).assert_refused("sub-01_mt-on_MTR.nii", "replace MTR by MTS", code=18)
    dataset.rename("_MTR", "_MTS")
    assert run(dataset.root).has("MTRmap")


def test_a_stranger_among_the_series_comes_with_the_filter_that_leaves_it_out(dataset):
    sidecar = {"FlipAngle": 60, "RepetitionTimeExcitation": 5, "EchoTime": 0.002, "MTState": False}
    path = dataset.root / "sub-01/anat/sub-01_acq-b1_flip-1_mt-off_MPM.nii"
    toy.save(path, np.ones(toy.HEAD.shape), sidecar)
    result = run(dataset.root, "--dry-run")
    result.assert_refused("not for these maps", "without acq-b1")
    (filters := dataset.root.parent / "f.json").write_text(re.search("{.*}", result.text)[0])
    assert run(dataset.root, "--dry-run", "--bids-filter-file", filters).code == 0


def test_a_session_that_nobody_has_is_named(empty):
    for folder in ("sub-01/ses-pre", "sub-02/ses-post"):
        (empty.root / folder).mkdir(parents=True)
    text = run(empty.root, "--session-label", "post", "psot", "--participant-label", "01").text
    assert "psot: nobody has this session. There are: post, pre." in text
    assert "post: nobody" not in text


def test_philips_images_that_are_still_to_be_fetched_can_be_planned(dataset):
    slopes = {"PhilipsRescaleSlope": 1.7, "PhilipsScaleSlope": 0.9}
    dataset.edit("MPM", UsePhilipsFloatNotDisplayScaling=1, **slopes)
    for path in dataset.files("MPM.nii"):
        path.write_bytes(b"")
    result = run(dataset.root, "--dry-run")
    assert result.code == 0 and "have no content" in result.text
    run(dataset.root).assert_refused("the file is empty")
