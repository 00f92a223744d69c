from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_jtvmpm.analysis import tissues
from bids_jtvmpm.anatomy.segmentation import head
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.images.reading import read_header, read_volume
from bids_jtvmpm.maps.unicort import infer_transmit
from tests import stored, toy
from tests.running import run, table


def truth(raw, name):
    return nib.load(raw / f"derivatives/truth/sub-01/{name}.nii.gz").get_fdata()


def check_anatomy(raw, result):
    found, true = result.map("desc-brain_mask") > 0, truth(raw, "mask-brain") > 0
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.95
    labels, density = result.map("dseg"), result.map("PDmap")
    for label, tissue in enumerate(("GM", "WM"), 1):
        mask = truth(raw, f"mask-{tissue}") > 0
        assert np.mean(labels[mask] == label) > 0.85
        assert np.median(density[mask]) == pytest.approx(
            np.median(truth(raw, "PD")[mask]), rel=0.02
        )


def test_mask_tissues_density_and_table(head):
    raw, result = head
    check_anatomy(raw, result)
    shares = [result.map(f"label-{tissue}_probseg") for tissue in ("GM", "WM", "CSF")]
    np.testing.assert_allclose(sum(shares), result.map("desc-brain_mask"), atol=1e-4)
    (row,) = (
        row
        for row in table(result.path("stats.tsv"))
        if (row["region"], row["map"]) == ("WM", "R1")
    )
    inner = ndimage.minimum_filter(result.map("desc-brain_mask"), 3) > 0
    values = result.map("R1map")[(shares[1] >= 0.9) & inner & (result.map("R1map") != 0)]
    # The row's voxels are classified anew, without the prior, and so differ by a few.
    assert int(row["n_voxels"]) == pytest.approx(values.size, rel=0.03)
    assert float(row["median"]) == pytest.approx(np.median(values), rel=0.005)
    assert float(row["mean"]) == pytest.approx(values.mean(), rel=0.005)
    assert float(row["sd"]) == pytest.approx(values.std(ddof=1), rel=0.1)


@pytest.mark.slow
def test_a_turned_shifted_and_smaller_head_without_mt(head_copy):
    head_copy.remove("MTw")
    world = np.eye(4)
    world[:3, :3] = 0.9 * Rotation.from_rotvec([12, 5, -7.5], degrees=True).as_matrix()
    world[:3, 3] = 20, -20, 10
    head_copy.reimage("sub-01_", lambda image: nib.Nifti1Image(image.dataobj, world @ image.affine))
    result = run(head_copy.root)
    check_anatomy(head_copy.root, result)
    assert result.json("qc")["Segmented"] == "R1"


def test_fixed_tissue_keeps_its_maps_and_gets_no_density(head_copy):
    head_copy.edit(
        "MPM", lambda content: {k: v / 2.5 if "Time" in k else v for k, v in content.items()}
    )
    result = run(head_copy.root, "--method", "loglin")
    assert "as in fixed tissue" in result.text
    assert [result.has(name) for name in ("R1map", "M0map", "PDmap", "dseg")] == [
        True,
        True,
        False,
        False,
    ]
    assert not result.json("qc")["Corrections"]["PDCalibration"]["Applied"]


def test_a_given_mask_and_native_atlas_work_without_a_human_brain(dataset, tmp_path):
    toy.save(tmp_path / "mask-01.nii", toy.HEAD)
    toy.save(tmp_path / "labels.nii.gz", 3 + 4 * toy.WHITE)
    (tmp_path / "labels.tsv").write_text('index\tname\n7\t=SUM(A1) "<b>"\n', "utf-16")
    result = run(
        dataset.root,
        "--mask",
        tmp_path / "mask-{subject}.nii",
        "--atlas",
        tmp_path / "labels.nii.gz",
    )
    np.testing.assert_array_equal(result.map("desc-brain_mask"), toy.HEAD)
    rows = {row["region"]: row for row in table(result.path("stats.tsv")) if row["map"] == "R1"}
    assert list(rows) == ["brain", "3", '\'=SUM(A1) "<b>"']
    assert float(rows["3"]["median"]) == pytest.approx(0.6, rel=0.02)
    assert int(rows["3"]["n_voxels"]) == (toy.HEAD & ~toy.WHITE).sum()


@pytest.fixture(scope="module")
def known(head):
    """The simulated head's true maps, as a fit would hand them over."""
    folder = head[0] / "derivatives/truth/sub-01"
    header = read_header(folder / "R1.nii.gz")
    maps = {name: read_volume(folder / f"{name}.nii.gz").data for name in ("R1", "MTsat", "R2star")}
    maps["M0"], b1 = (read_volume(folder / f"{name}.nii.gz").data for name in ("PD", "B1"))
    return SimpleNamespace(maps=maps, b1=b1, grid=header.grid, folder=folder)


@pytest.fixture
def analysed(known, tmp_path):
    def analyse(changed, *options, **keywords):
        maps = known.maps | changed
        return stored.analysed(tmp_path, maps, known.grid, maps["M0"], *options, **keywords)

    return analyse


def has_table(result):
    return any(result.out.rglob("*stats.tsv"))


def test_an_infants_contrast_is_not_segmented(known, analysed):
    brain = read_volume(known.folder / "mask-brain.nii.gz").data > 0
    infant = {
        name: np.where(
            brain, np.interp(known.maps["MTsat"], (0, 0.87, 1.67), levels), known.maps[name]
        )
        for name, levels in {"R1": (0.25, 0.5, 0.4), "MTsat": (0.02, 0.55, 0.42)}.items()
    }
    result = analysed(infant)
    assert not (result.has("dseg") or result.has("PDmap") or has_table(result))
    assert list(result.findings()) in (["anatomy_mismatch"], ["mask_implausible"])


def test_an_implausible_mask_gives_no_density_and_no_table(analysed, monkeypatch):
    monkeypatch.setattr(head, "find_brain", lambda maps, _: maps[0].with_data(maps[-1].data > 0.4))
    result = analysed({})
    assert not (result.has("desc-brain_mask") or result.has("PDmap") or has_table(result))
    assert list(result.findings()) == ["mask_implausible"]


def test_a_failure_costs_its_step_alone_and_spoiled_slices_count_nowhere(
    known, analysed, monkeypatch
):
    monkeypatch.setattr(tissues, "calibrate_pd", lambda *_: 1 / 0)
    left_out = np.zeros(known.b1.shape, bool)
    left_out[48:] = True
    decay = {"R2star": np.where(left_out, 60, 20)}
    unbiased = {name: values * ~left_out for name, values in (known.maps | decay).items()}
    result = analysed(decay, "--synthetic-t1w", unbiased=unbiased)
    assert list(result.findings()) == ["step_failed"] and not result.has("PDmap")
    assert stored.array(result, "desc-brain_mask")[left_out].any()
    rows = [row for row in table(result.path("stats.tsv")) if row["map"] == "R2star"]
    assert [(row["mean"], row["unbiased_mean"]) for row in rows] == [("20", "20")] * 4
    white, grey = (
        np.median(result.map("desc-synthetic_T1w")[result.map(f"label-{t}_probseg") > 0.95])
        for t in ("WM", "GM")
    )
    assert white > 1.4 * grey > 0


def test_unicort_finds_the_shape_of_the_transmit_field(known):
    maps, intercept = {"R1": known.maps["R1"] / known.b1**2}, Volume(known.maps["M0"], known.grid)
    factor = infer_transmit(maps, intercept, None, 1).factor.extended_to(known.grid)
    brain = read_volume(known.folder / "mask-brain.nii.gz").data > 0
    assert np.log(factor / known.b1)[brain].std() < 0.025 < np.log(known.b1)[brain].std() / 2
    assert np.log(factor[brain]).mean() == pytest.approx(0, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["xa30", "forrest"])
def test_real_heads_keep_scalp_and_eyes_out_and_have_a_white_brainstem(data, tmp_path, label):
    options = "--normalisation", "affine", "--output-spaces", "MNI152NLin2009aSym:res-4"
    result = run(
        data / "heads-vfa", "--participant-label", label, *options, out=tmp_path, register=False
    )
    labels = sitk.ReadImage(result.path("dseg.nii.gz", f"sub-{label}"))
    count = np.count_nonzero(sitk.GetArrayViewFromImage(labels))
    assert 1200 < count * np.prod(labels.GetSpacing()) / 1000 < 1650
    to_head = sitk.ReadTransform(result.path("from-*_to-MNI*xfm.txt", f"sub-{label}"))

    def at(*points):  # of the template, in LPS
        return {
            labels[labels.TransformPhysicalPointToIndex(to_head.TransformPoint(p))] for p in points
        }

    assert at((0, 26, -32), (4, 36, -48), (-4, 36, -48), (3, 42, -58)) == {2}
    assert at((33, -58, -36), (-33, -58, -36), (80, 20, 20), (0, 20, 95)) == {0}
