"""Real brains with labels, as maps without noise: old, young and with lesions."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.analysis.checks import region_checks
from bids_jtvmpm.analysis.stage import analyse_brain
from bids_jtvmpm.anatomy.segmentation.tissues import GREY
from bids_jtvmpm.anatomy.templates.references import read_references
from bids_jtvmpm.anatomy.templates.spaces import find_atlases
from bids_jtvmpm.images.reading import read_volume
from bids_jtvmpm.settings import Settings

pytestmark = pytest.mark.slow
CAUDATE, PALLIDUM, PUTAMEN, VENTRICLES = (36, 37), (55, 56), (57, 58), (51, 52)
# The grey levels of air, CSF, GM and WM in these scans, and the maps' values there.
LEVELS = (0, 38, 80, 115)
VALUES = {"R1": (0, 0.25, 0.63, 1.06), "MTsat": (0, 0.03, 0.85, 1.7), "R2star": (0, 2, 15, 21)}


def analysed(folder, *atlases):
    """Return the results on voxels of 1.4 mm, the maps, and the person's labels there."""
    t1w = read_volume(folder / "T1w.nii.gz")
    shape = tuple(int(size / 1.4) for size in t1w.grid.shape)
    grid = t1w.grid.regridded(shape, np.zeros(3), np.full(3, 1.4))
    parts = {path.name[:-7]: read_volume(path).labels_on(grid) for path in folder.glob("*.nii.gz")}
    grey = t1w.resampled(grid)
    maps = {name: np.float32(np.interp(grey, LEVELS, values)) for name, values in VALUES.items()}
    maps["R2star"] += 12 * np.isin(parts.get("regions", 0), PALLIDUM + PUTAMEN)
    head = np.float32(ndimage.binary_fill_holes(grey > 10))
    estimates = SimpleNamespace(
        maps=maps, unbiased=maps, unbiased_errors={}, b1_corrected=True, intercepts=[head]
    )
    header = SimpleNamespace(grid=grid, oriented=True, path=folder)
    references = read_references([], find_atlases(atlases), {}, grid)
    brain = analyse_brain(estimates, header, parts["brain"] > 0, None, references, Settings(), 1)
    assert not brain.skipped
    return brain, maps, parts


def test_the_warp_follows_the_ventricles_of_an_old_brain(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "ants", None)
    brain, maps, parts = analysed(data / "people/aged-90", str(data / "people/atlas_dseg.nii.gz"))
    (atlas,) = brain.atlases
    ours, theirs = np.isin(atlas.labels, VENTRICLES), np.isin(parts["regions"], VENTRICLES)
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.75
    for region in (CAUDATE, PALLIDUM, PUTAMEN):
        ours, theirs = np.isin(atlas.labels, region), np.isin(parts["regions"], region)
        for values in maps.values():  # whose iron ends at the label's very edge, unlike a scan's
            assert values[ours].mean() == pytest.approx(values[theirs].mean(), rel=0.15)
        assert np.mean(brain.anatomy.tissues.labels()[theirs] == GREY) > 0.75

    results = SimpleNamespace(brain=brain, settings=Settings())
    assert max(atlas.missed[label] for label in CAUDATE) < 0.5
    atlas.missed[36] = 0.9
    (finding,) = region_checks(results, {})["the atlas atlas"]
    assert finding.level == "warn" and "CSF: Right Caudate (90%)" in finding.finding


def test_lesions_leave_the_gm_of_a_patient(data):
    brain, _, parts = analysed(data / "people/lesions-8ml")
    assert np.mean(brain.anatomy.tissues.labels()[parts["lesions"] > 0] == GREY) < 0.3
    r1 = {row.region: row.mean for row in brain.statistics if row.map == "R1"}
    assert r1["lesions"] < 0.8 * r1["WM"]


def test_a_child_has_almost_no_lesions(data):
    brain, _, _ = analysed(data / "people/child")
    assert brain.anatomy.lesions.sum() * 1.4**3 < 3000
