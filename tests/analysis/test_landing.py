"""Atlas regions lose their CSF, lesions leave the GM, and iron makes a nucleus GM."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.analysis.atlas_regions import labels_on_tissue
from bids_jtvmpm.anatomy.segmentation import brain_mask
from bids_jtvmpm.anatomy.segmentation.revision import revise
from bids_jtvmpm.anatomy.segmentation.tissues import GREY, WHITE, Tissues
from bids_jtvmpm.anatomy.templates.built_in import priors
from bids_jtvmpm.anatomy.templates.freesurfer_names import freesurfer_names
from bids_jtvmpm.anatomy.templates.references import Template
from bids_jtvmpm.anatomy.templates.spaces import find_atlases
from bids_jtvmpm.geometry.grid import Grid, transform_points
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.settings import Settings
from tests import toy
from tests.running import run_unregistered as run
from tests.running import table

ROW = Grid((10, 10, 24), np.eye(4)[:, [2, 1, 0, 3]])


def along_row(*values):
    """Return a volume of blocks that are 4 mm long."""
    return Volume(np.broadcast_to(np.repeat(values, 4), ROW.shape).copy(), ROW)


@pytest.mark.parametrize(
    ("names", "t1w"), [({1: "Left-Lateral-Ventricle"}, (1,) * 6), ({}, (0.2, 1, 1, 1, 1, 1))]
)
def test_a_ventricle_takes_the_csf_beside_it_and_a_sulcus_goes_to_no_region(names, t1w):
    image, fluid = along_row(1, 2, 2, 2, 3, 3), along_row(1, 1, 1, 0, 0, 1).data > 0
    template = Template("", along_row(*map(float, t1w)), along_row(*[1.0] * 6))
    labels, missed = labels_on_tissue(image, image, names | {2: "Ventral DC"}, fluid, template)
    np.testing.assert_array_equal(labels, along_row(1, 1, 1, 2, 3, 0).data)
    assert missed == pytest.approx({2: 2 / 3, 3: 1 / 2})


def test_in_a_native_atlas_only_a_name_or_the_lack_of_one_keeps_csf():
    image, fluid = along_row(7, 7, 0, 10**9, 10**9, 0), along_row(1, 1, 0, 1, 1, 0).data > 0
    labels, missed = labels_on_tissue(image, image, {7: "Vent_Str_L"}, fluid, None)
    assert set(labels.flat) == {0, 10**9} and missed == {7: 1}


def ball(centre, radius_mm):
    grid = priors().brain.grid
    points = transform_points(grid.affine, np.indices(grid.shape).reshape(3, -1).T)
    return (np.linalg.norm(points - centre, axis=1) < radius_mm).reshape(grid.shape)


@pytest.mark.parametrize("given", [False, True])
def test_a_planted_lesion_and_a_nucleus_with_iron_are_put_right(given):
    template, lesion, pallidum = priors(), ball((-26, -20, 34), 5), ball((20, -4, 0), 4)
    vein_or_cavity = ball((26, -20, 34), 4)  # as high in R2*, but in no nucleus's place
    grey = np.where(lesion, 1, template.grey.data * ~pallidum)
    white = np.where(pallidum, 1, template.white.data * ~lesion)
    brain = template.brain.data > 0.5
    tissues = Tissues(brain, np.float32([grey, white, (1 - grey - white).clip(0)])[:, brain])
    image = template.grey.with_data(np.float32(0.55 * grey + white))
    r2star = np.float32(20 + 15 * (pallidum | vein_or_cavity))
    mask = vein_or_cavity if given else None
    revised, matched, found = revise(tissues, image, r2star, mask, image.grid, np.eye(4))
    np.testing.assert_array_equal(found, vein_or_cavity if given else lesion)
    assert set(revised.labels()[lesion]) == {GREY if given else WHITE}
    assert set(revised.labels()[pallidum]) == {GREY} and set(matched.labels()[pallidum]) == {WHITE}
    assert set(revised.labels()[vein_or_cavity]) == {WHITE}
    np.testing.assert_allclose(revised.probabilities.sum(0), tissues.probabilities.sum(0), atol=0.1)


def test_each_atlas_gets_a_title_of_its_own():
    names = "sub-{subject}_seg-Deep_dseg", "{subject}/atlas-deep_dseg", "{subject}_aparc+aseg"
    atlases = find_atlases([f"{name}.nii" for name in (*names, "sub-{subject}_dseg")])
    assert [atlas.title for atlas in atlases] == ["Deep", "deep2", "aparcaseg", "atlas"]
    assert Settings(atlas=["a.nii", "a.nii"]).atlas == Settings(atlas="a.nii").atlas == "a.nii"


def test_several_atlases_and_given_lesions_are_tabled_written_and_drawn(dataset, tmp_path):
    options = ["--lesion-mask", tmp_path / "{subject}.nii"]
    for title, labels in (("one", 300 * toy.WHITE), ("two", toy.HEAD)):
        toy.save(tmp_path / f"{title}.nii", labels)
        options += ["--atlas", tmp_path / f"{title}.nii"]
    (tmp_path / "one.tsv").write_text("index\tname\n300\t=white\n")
    run(dataset.root, *options).assert_refused("01.nii: no such file")
    toy.save(tmp_path / "01.nii", toy.WHITE)
    result = run(dataset.root, *options, figures=True)
    rows = [row for row in table(result.path("stats.tsv")) if row["map"] == "R1"]
    assert [(row["kind"], row["atlas"]) for row in rows] == [
        ("lesion", "n/a"),
        ("atlas", "one"),
        ("atlas", "two"),
    ]
    assert rows[0]["unbiased_mean"] == rows[1]["unbiased_mean"]
    np.testing.assert_array_equal(result.map("seg-one_dseg"), 300 * toy.WHITE)
    assert table(result.path("seg-one_dseg.tsv")) == [{"index": "300", "name": "'=white"}]
    assert "Regions of two" in (result.out / "sub-01.html").read_text()
    assert "1 skipped" in run(dataset.root, *options).text

    toy.save(tmp_path / "01.nii", 0 * toy.X)
    result = run(dataset.root, *options[:4])
    assert {row["kind"] for row in table(result.path("stats.tsv"))} == {"atlas"}
    assert not result.has("seg-two_dseg")


def test_the_closing_of_the_brain_mask_is_scipys():
    mask = np.pad(np.random.default_rng(0).random((19, 23, 17)) > 0.995, 5)
    element = brain_mask._ball(6.01, np.array([1.4, 2, 2.5]))
    expected = ndimage.binary_closing(mask, element)
    np.testing.assert_array_equal(brain_mask._closed(mask, element), expected)


def test_freesurfers_files_are_read_and_its_labels_named(dataset, tmp_path):
    labels = np.int32(np.where(toy.WHITE, 41, 2024) * toy.HEAD)
    image = nib.Nifti1Image(labels, toy.AFFINE)
    to_lia = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", "LIA")))
    image = image.as_reoriented(to_lia)
    for name, data in (("aparc+aseg", image.dataobj), ("mask", np.uint8(image.get_fdata() > 0))):
        nib.MGHImage(np.asarray(data), image.affine).to_filename(tmp_path / f"{name}.mgz")
    mask = tmp_path / "mask.mgz"
    result = run(dataset.root, "--atlas", tmp_path / "aparc+aseg.mgz", "--mask", mask)
    np.testing.assert_array_equal(result.map("seg-aparcaseg_dseg"), labels)
    np.testing.assert_array_equal(result.map("desc-brain_mask"), toy.HEAD)
    names = [row["name"] for row in table(result.path("seg-aparcaseg_dseg.tsv"))]
    assert names == ["Right-Cerebral-White-Matter", "ctx-rh-precentral"]
    mask.write_bytes(gzip.compress(b"no image" * 99))
    run(dataset.root, "--mask", mask, "--overwrite").assert_refused("mask.mgz", "damaged")


def test_the_last_parcels_have_the_labels_that_freesurfer_gives_them():
    names = freesurfer_names(Path("sub-01_desc-aparcaseg_dseg.nii.gz"))
    assert (names[1035], names[12175]) == ("ctx-lh-insula", "ctx_rh_S_temporal_transverse")
    assert freesurfer_names(Path("phaseglitch.nii")) == {}


def test_a_region_on_the_participants_head_is_measured_outside_the_brain_too(dataset, tmp_path):
    toy.save(tmp_path / "brain.nii", toy.HEAD & ~toy.WHITE)
    toy.save(tmp_path / "cord.nii", toy.HEAD & toy.WHITE)
    result = run(dataset.root, "--mask", tmp_path / "brain.nii", "--atlas", tmp_path / "cord.nii")
    rows = [row for row in table(result.path("stats.tsv")) if row["atlas"] == "cord"]
    assert int(rows[0]["n_voxels"]) == (toy.HEAD & toy.WHITE).sum() and result.findings() == {}
