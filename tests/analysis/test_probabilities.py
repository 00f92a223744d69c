"""Probabilistic regions give weighted means."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm.analysis.regions import Region, summarise
from bids_jtvmpm.anatomy.templates.built_in import built_in_path
from bids_jtvmpm.anatomy.templates.probabilities import holds_probabilities
from bids_jtvmpm.derivatives.stored_maps import MapValues
from tests import toy
from tests.running import run_unregistered as run
from tests.running import table

BLOBS = np.stack([np.exp(-((toy.X - x) ** 2 + toy.Y**2 + toy.Z**2) / 30) for x in (-4, 5)], -1)


def rows_of(result, title, name="R1"):
    rows = table(result.path("stats.tsv"))
    return [row for row in rows if (row["atlas"], row["map"]) == (title, name)]


def weighted_mean(result, weights):
    values = result.map("desc-unbiased_R1map")
    return np.average(values, weights=weights * (values != 0))


def test_whole_weights_count_as_repeats_and_the_error_is_the_scatter():
    rng = np.random.default_rng(0)
    weights, errors = rng.integers(1, 9, 51), np.tile(rng.uniform(0.1, 0.4, 51), (2000, 1))
    values = 5 + rng.normal(0, errors)
    regions = {k: Region(np.arange(51) + 51 * k, weights) for k in range(2000)}
    with ThreadPoolExecutor(1) as pool:
        rows = summarise(
            "atlas", regions, {}, {"R1": MapValues(values, values, errors, True)}, pool
        )
    repeated = np.repeat(values[0], weights)
    assert (rows[0].mean, rows[0].n_voxels) == (pytest.approx(repeated.mean()), 51)
    assert rows[0].median == np.sort(repeated)[(len(repeated) - 1) // 2]
    assert rows[0].sd == pytest.approx(repeated.std(), rel=0.02)
    scatter = np.std([row.unbiased_mean for row in rows])
    assert rows[0].unbiased_stderr == pytest.approx(scatter, rel=0.06)


def test_one_region_several_and_one_on_another_grid(dataset, tmp_path):
    toy.save(tmp_path / "blob.nii", BLOBS[..., 0])
    toy.save(tmp_path / "both.nii.gz", np.rint(100 * BLOBS))
    (tmp_path / "both.tsv").write_text("index\tname\n0\tleft\n1\tright\n")
    image = nib.Nifti1Image(np.float32(BLOBS[..., 1]), toy.AFFINE).slicer[::-1, 1:]
    image.to_filename(tmp_path / "sub-01_moved.nii")
    paths = (tmp_path / name for name in ("blob.nii", "both.nii.gz", "sub-01_moved.nii"))
    result = run(dataset.root, *(f"--atlas={path}" for path in paths), figures=True)
    rows = [row for title in ("blob", "both", "moved") for row in rows_of(result, title)]
    assert [row["region"] for row in rows] == ["blob", "left", "right", "moved"]
    for row, k in zip(rows, (0, 0, 1, 1), strict=True):
        mean = float(row["unbiased_mean"])
        written = result.map(f"seg-{row['atlas']}_label-{row['label']}_probseg")
        assert mean == pytest.approx(weighted_mean(result, written), rel=1e-5)
        assert mean == pytest.approx(weighted_mean(result, BLOBS[..., k]), rel=0.005)
    assert result.findings() == {}


@pytest.mark.parametrize(
    ("name", "scale", "expected"),
    [
        ("roi_probseg", 100, True),
        ("prob_atlas_labels", 100, False),
        ("mask", 1, False),
    ],
)
def test_whole_numbers_are_labels_unless_the_name_says_otherwise(tmp_path, name, scale, expected):
    toy.save(tmp_path / f"{name}.nii", np.rint(scale * BLOBS[..., 0]))
    assert holds_probabilities(tmp_path / f"{name}.nii") == expected


def test_a_statistical_map_is_refused(dataset, tmp_path):
    toy.save(tmp_path / "t.nii", BLOBS[..., 0] - BLOBS[..., 1])
    run(dataset.root, "--atlas", tmp_path / "t.nii").assert_refused("t.nii", "no probabilities")


@pytest.mark.slow
def test_probabilities_follow_the_warp_from_a_template(head, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ants", None)
    white = nib.load(built_in_path("wm"))
    deep = (white.get_fdata() / white.get_fdata().max()) ** 20
    toy.save(tmp_path / "deep.nii", deep, affine=white.affine)
    out = shutil.copytree(head[1].out, tmp_path / "out")
    result = run(head[0], "--atlas", tmp_path / "deep.nii", out=out, register=True)
    (row,) = rows_of(result, "deep")
    assert float(row["unbiased_mean"]) == pytest.approx(1.05, rel=0.06)
    assert 3**3 * result.map("seg-deep_label-1_probseg").sum() == pytest.approx(deep.sum(), rel=0.4)
