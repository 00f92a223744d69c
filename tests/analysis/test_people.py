"""Real brains with labels, as maps without noise: old, young and with lesions."""

import sys
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.analysis import atlas_checks
from bids_jtvmpm.analysis.stored import Stored
from bids_jtvmpm.anatomy.segmentation.tissues import GREY
from bids_jtvmpm.images.reading import read_volume
from tests import stored
from tests.running import table

pytestmark = pytest.mark.slow
CAUDATE, PALLIDUM, PUTAMEN, VENTRICLES = (36, 37), (55, 56), (57, 58), (51, 52)
# The grey levels of air, CSF, GM and WM in these scans, and the maps' values there.
LEVELS = (0, 38, 80, 115)
VALUES = {"R1": (0, 0.25, 0.63, 1.06), "MTsat": (0, 0.03, 0.85, 1.7), "R2star": (0, 2, 15, 21)}


def analysed(folder, tmp_path, *options):
    """Return the run on voxels of 1.4 mm, the maps, and the person's labels there."""
    t1w = read_volume(folder / "T1w.nii.gz")
    shape = tuple(int(size / 1.4) for size in t1w.grid.shape)
    grid = t1w.grid.regridded(shape, np.zeros(3), np.full(3, 1.4))
    parts = {path.name[:-7]: read_volume(path).labels_on(grid) for path in folder.glob("*.nii.gz")}
    grey = t1w.resampled(grid)
    maps = {name: np.float32(np.interp(grey, LEVELS, values)) for name, values in VALUES.items()}
    maps["R2star"] += 12 * np.isin(parts.get("regions", 0), PALLIDUM + PUTAMEN)
    head = np.float32(ndimage.binary_fill_holes(grey > 10))
    brain = property(lambda self: parts["brain"] > 0 if self.grid.shape == shape else None)
    with mock.patch.object(Stored, "given_mask", brain):
        result = stored.analysed(tmp_path, maps, grid, head, *options)
    assert result.code == 0 and "Skipped" not in result.text
    return result, maps, parts


def test_the_warp_follows_the_ventricles_of_an_old_brain(data, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ants", None)
    judged = mock.Mock(wraps=atlas_checks.landing)
    monkeypatch.setattr(atlas_checks, "landing", judged)
    option = "--atlas", data / "people/atlas_dseg.nii.gz"
    result, maps, parts = analysed(data / "people/aged-90", tmp_path, *option)
    labels, tissues = (stored.array(result, ending) for ending in ("seg-atlas_dseg", "dseg"))
    ours, theirs = np.isin(labels, VENTRICLES), np.isin(parts["regions"], VENTRICLES)
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.75
    for region in (CAUDATE, PALLIDUM, PUTAMEN):
        ours, theirs = np.isin(labels, region), np.isin(parts["regions"], region)
        for values in maps.values():  # whose iron ends at the label's very edge, unlike a scan's
            assert values[ours].mean() == pytest.approx(values[theirs].mean(), rel=0.15)
        assert np.mean(tissues[theirs] == GREY) > 0.75

    title, names, missed, _ = judged.call_args.args
    assert max(missed[label] for label in CAUDATE) < 0.5
    (finding,) = atlas_checks.landing(title, names, missed | {36: 0.9}, None)
    assert finding.level == "warn" and "CSF: Right Caudate (90%)" in finding.finding


def test_lesions_leave_the_gm_of_a_patient(data, tmp_path):
    result, _, parts = analysed(data / "people/lesions-8ml", tmp_path)
    assert np.mean(stored.array(result, "dseg")[parts["lesions"] > 0] == GREY) < 0.3
    rows = table(result.path("stats.tsv"))
    r1 = {row["region"]: float(row["mean"]) for row in rows if row["map"] == "R1"}
    assert r1["lesions"] < 0.8 * r1["WM"]


def test_a_child_has_almost_no_lesions(data, tmp_path):
    result, _, _ = analysed(data / "people/child", tmp_path)
    assert result.json("qc")["Metrics"]["lesion_ml"] < 3
