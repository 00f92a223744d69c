import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests import toy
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
    values = result.map("R1map")[(shares[1] >= 0.9) & (result.map("R1map") != 0)]
    expected = [values.size, np.median(values), values.mean(), values.std(ddof=1)]
    assert [float(row[key]) for key in ("n_voxels", "median", "mean", "sd")] == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_a_turned_shifted_and_smaller_head_without_mt(head_copy):
    head_copy.remove("MTw")
    world = np.eye(4)
    world[:3, :3] = 0.9 * Rotation.from_rotvec([12, 5, -7.5], degrees=True).as_matrix()
    world[:3, 3] = 20, -20, 10
    head_copy.reimage("sub-01_", lambda image: nib.Nifti1Image(image.dataobj, world @ image.affine))
    result = run(head_copy.root, register=True)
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
