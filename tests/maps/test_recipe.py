"""The command, the API and the records share one decision, and an option changes only its part."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from bids_jtvmpm import run_dataset
from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.planning.fit_recipe import choose_recipe
from bids_jtvmpm.settings import Settings
from bids_jtvmpm.solver.recipe import Entry
from tests import toy
from tests.running import run, run_unregistered

OBLIQUE, THICK = toy.TURN @ toy.TURN @ toy.AFFINE, toy.AFFINE @ np.diag([1, 1, 3, 1])


def entries(dataset, **options):
    settings = Settings(**options)
    return choose_recipe(discover(dataset.root, settings)[0], settings).entries


def assert_same_bits(ours, theirs):
    paths = [*theirs.out.glob("sub-01/anat/*map.nii.gz"), theirs.path("MTsat.nii.gz")]
    assert len(paths) > 8
    for path in paths:
        suffix = path.name.removeprefix("sub-01_").removesuffix(".nii.gz")
        np.testing.assert_array_equal(ours.map(suffix), theirs.map(suffix), err_msg=suffix)


def test_naming_the_likelihood_that_was_chosen_changes_no_bit(dataset, clean):
    assert_same_bits(run_unregistered(dataset.root, "--likelihood", "chi"), clean)


@pytest.mark.slow
def test_an_empty_lesion_mask_changes_no_bit_of_a_head(head, tmp_path):
    toy.save(tmp_path / "none.nii", np.zeros(toy.SHAPE))
    options = "--lesion-mask", tmp_path / "none.nii", "--likelihood", "chi"
    assert_same_bits(run(head[0], *options, out=tmp_path / "out", figures=False), head[1])


def test_each_series_enters_by_its_own_voxels(dataset):
    dataset.alter("MTw", affine=OBLIQUE)
    assert entries(dataset) == (Entry("sinc"),) * 3
    dataset.alter("MTw", affine=OBLIQUE @ np.diag([2, 1, 2, 1]))
    assert [entry.resampling for entry in entries(dataset)] == ["sinc", "sinc", "model"]
    assert entries(dataset, method="nlls") == (Entry("sinc"), Entry("sinc"), Entry("cubic"))
    assert entries(dataset, method="loglin") == (Entry("cubic"),) * 3
    refused = run(dataset.root, "--dry-run", "--resampling", "sinc")
    refused.assert_refused("MTw", "Drop the option")


@pytest.mark.parametrize(
    ("affine", "stated", "resampling"),
    [(THICK, None, "model"), (THICK, "3D", "sinc"), (toy.AFFINE, "2D", "model")],
)
def test_the_sidecars_tell_slices_from_a_volume(dataset, affine, stated, resampling):
    dataset.edit("MPM", MRAcquisitionType=stated).alter("MPM", affine=affine)
    assert entries(dataset)[1].resampling == resampling


def test_an_oblique_series_is_resliced_to_its_place(dataset):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("z", 35, degrees=True).as_matrix()

    def smooth_ball(affine):
        at = affine[:3, :3] @ np.indices(toy.SHAPE).reshape(3, -1) + affine[:3, 3:]
        return 900 * np.exp(-((at[0] - 4) ** 2 + at[1] ** 2 / 2 + at[2] ** 2) / 200).reshape(
            toy.SHAPE
        )

    rng = np.random.default_rng(0)
    for series, affine in (("PDw", toy.AFFINE), ("MTw", turn @ toy.AFFINE)):
        level = smooth_ball(affine) * (0.6 if series == "MTw" else 1)
        dataset.alter(series, lambda _, level=level: rng.normal(level, 1), affine=affine)
    dataset.remove("T1w")
    result = run_unregistered(dataset.root)
    assert result.json("MTRmap")["Resampling"] == "sinc"
    np.testing.assert_allclose(result.map("MTRmap")[8:18, 8:18, 4:10], 40, atol=0.5)


def test_a_run_leaves_the_callers_itk_as_it_was(dataset, tmp_path):
    before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(3)
    try:
        assert run_dataset(dataset.root, tmp_path / "out")[0].status == "done"
        assert sitk.ProcessObject.GetGlobalDefaultNumberOfThreads() == 3
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)
