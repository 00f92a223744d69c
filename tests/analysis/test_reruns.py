"""A further question needs no further fit, and gets the answer that a fresh run gives."""

import json
import shutil
import sys

import numpy as np
import pytest
import SimpleITK as sitk

from bids_jtvmpm.analysis import atlas_checks, tissues
from bids_jtvmpm.derivatives import analysis_record
from tests import toy
from tests.running import run_unregistered as run
from tests.running import snapshot, table
from tests.test_promises import rerun, unpack

SUFFIXES = {"R1": "R1map", "R2star": "R2starmap", "MTsat": "MTsat", "M0": "M0map", "MTR": "MTRmap"}
SPACE = "MNI152NLin2009aSym:res-4"


@pytest.fixture
def atlas(tmp_path):
    def saved(title, labels=toy.WHITE):
        toy.save(tmp_path / f"{title}.nii", labels)
        return "--atlas", tmp_path / f"{title}.nii"

    return saved


def content(path):
    """Return a file free of the order of JSON's keys, and of the times that HDF5 notes."""
    if path.suffix == ".h5":
        return hash(sitk.ReadTransform(path).GetParameters())
    return json.loads(path.read_text()) if path.suffix == ".json" else path.read_bytes()


def contents(out):
    files = [path for path in out.glob("sub-01/*/*") if path.parent.name != "log"]
    return {path.name: content(path) for path in files}


def assert_same_outputs(one, other):
    ours, theirs = contents(one.out), contents(other.out)
    assert ours.keys() == theirs.keys()
    assert [name for name in ours if ours[name] != theirs[name]] == []


def atlases_in(result):
    return list(dict.fromkeys(row["atlas"] for row in table(result.path("stats.tsv"))))


@pytest.mark.parametrize("method", ["jtv", "nlls", "loglin"])
def test_a_further_atlas_keeps_the_first_and_equals_a_fresh_run(dataset, atlas, tmp_path, method):
    first, second, fit = atlas("one"), atlas("two", 2 * toy.HEAD - toy.WHITE), ("--method", method)
    before = snapshot(run(dataset.root, *fit, *first).out / "sub-01/anat")
    result = run(dataset.root, *fit, *second)
    assert (
        "1 done" in result.text and "fitting" not in result.text and "Replaced" not in result.text
    )
    after = snapshot(result.out / "sub-01/anat")
    assert all(after[path] == time for path, time in before.items() if path.suffix == ".gz")
    assert_same_outputs(result, run(dataset.root, *fit, *first, *second, out=tmp_path / "fresh"))
    for options in (first, second, ()):
        assert "1 skipped" in run(dataset.root, *fit, *options).text

    labels = result.map("seg-two_dseg")
    rows = [row for row in table(result.path("stats.tsv")) if row["atlas"] == "two"]
    assert len(rows) == 2 * len(SUFFIXES)
    for row in rows:
        values = result.map(f"desc-unbiased_{SUFFIXES[row['map']]}")[labels == int(row["label"])]
        assert values[values != 0].mean() == pytest.approx(float(row["unbiased_mean"]), rel=1e-5)


def test_what_rests_on_changed_inputs_is_replaced_or_removed(dataset, atlas, tmp_path):
    run(dataset.root, *atlas("one"), *atlas("two"))
    result = run(dataset.root, *atlas("one", toy.HEAD))
    assert "Replaced: Atlas one." in result.text and atlases_in(result) == ["two", "one"]
    np.testing.assert_array_equal(result.map("seg-one_dseg"), toy.HEAD)

    toy.save(tmp_path / "lesions.nii", toy.WHITE)
    options = "--lesion-mask", tmp_path / "lesions.nii", "--atlas", tmp_path / "one.nii"
    result = run(dataset.root, *options, "-q")
    assert "Removed: Atlas two," in result.text
    assert_same_outputs(result, run(dataset.root, *options, out=tmp_path / "fresh"))

    result = run(dataset.root, "--overwrite")
    assert "Removed: Atlas one," in result.text
    assert not [*result.out.rglob("*seg-*"), *result.out.rglob("*stats*")]


def test_a_damaged_record_leaves_nothing_behind_once_it_is_overwritten(dataset, atlas):
    run(dataset.root, *atlas("one"), figures=True).path("analysis.json").write_text("{")
    run(dataset.root).assert_refused("analysis.json", "--overwrite")
    assert not list(run(dataset.root, "--overwrite").out.rglob("*seg*one*"))


def test_a_lost_file_is_made_again_and_costs_nothing_else(dataset, atlas, tmp_path):
    toy.save(tmp_path / "mask.nii", toy.HEAD)
    mask = "--mask", tmp_path / "mask.nii"
    result = run(dataset.root, *mask, *atlas("one"))
    whole = contents(result.out)
    for ending in ("desc-brain_mask.nii.gz", "stats.tsv", "qc.json"):
        result.path(ending).unlink()
        assert "fitting" not in run(dataset.root, *mask).text
        assert contents(result.out) == whole


def test_a_bad_atlas_costs_no_maps_and_no_other_atlas(dataset, atlas, tmp_path):
    toy.save(tmp_path / "sub-01.nii", 2.5 * toy.WHITE)
    bad = "--atlas", tmp_path / "sub-{subject}.nii"
    result = run(dataset.root, *bad, *atlas("one"))
    result.assert_refused("sub-01.nii", "whole numbers")
    assert atlases_in(result) == ["one"]
    assert "whole numbers" in result.findings()["analysis_unfinished"]["Cause"]
    toy.save(tmp_path / "sub-01.nii", toy.WHITE)
    result = run(dataset.root, *bad)
    assert "fitting" not in result.text and result.findings() == {}
    toy.save(tmp_path / "sub-01.nii", 2.5 * toy.WHITE)
    assert atlases_in(run(dataset.root, *bad)) == ["one"]  # the old rows went with their file
    run(dataset.root)
    run(dataset.root, "--atlas", tmp_path / "{subject}.nii").assert_refused("no such file")
    run(dataset.root, *atlas("two"), "--mem-gb", 0.1).assert_refused("needs about")
    (row,) = table(run(dataset.root, level="group").out / "group_qc.tsv")
    assert (row["status"], row["outdated"]) == ("pass", "n/a")


def test_the_group_learns_why_a_participant_was_refused(dataset, tmp_path):
    run(dataset.root, "--atlas", tmp_path / "{subject}.nii").assert_refused("no such file")
    assert group_status(dataset) == "refused"


def stop(*_):
    raise KeyboardInterrupt


def group_status(dataset):
    return table(run(dataset.root, level="group").out / "group_qc.tsv")[0]["status"]


def test_a_stop_loses_only_the_step_at_work(dataset, atlas, monkeypatch, tmp_path):
    options = *atlas("one"), *atlas("two")
    for module, name, status in (
        (tissues, "_rows", "unfinished"),
        (atlas_checks, "landing", "warn"),
    ):
        with monkeypatch.context() as patched:
            patched.setattr(module, name, stop)
            result = run(dataset.root, *options)
        assert result.code == 130 and result.has("R1map") and not result.has("seg-one_dseg")
        assert ("fitting" in result.text) == (module is tissues)
        assert group_status(dataset) == status
    result = run(dataset.root, *options)
    assert "fitting" not in result.text
    assert_same_outputs(result, run(dataset.root, *options, out=tmp_path / "fresh"))


@pytest.mark.parametrize("count", range(1, 9))
def test_a_kill_between_any_two_changes_leaves_no_stale_table(
    dataset, atlas, monkeypatch, tmp_path, count
):
    toy.save(tmp_path / "lesions.nii", toy.WHITE)
    options = "--lesion-mask", tmp_path / "lesions.nii", *atlas("two")
    first = run(dataset.root, *atlas("one"), "--method", "loglin")
    move, calls = analysis_record.move_into_place, iter(range(1, 100))
    with monkeypatch.context() as patched:
        patched.setattr(
            analysis_record,
            "move_into_place",
            lambda *a: (move(*a), next(calls) == count and stop()),
        )
        assert run(dataset.root, *options, "--method", "loglin").code == 130
    assert not list(first.out.rglob("*stats.tsv")) or first.has("seg-one_dseg") == (
        "one" in atlases_in(first)
    )
    result = run(dataset.root, *options, "--method", "loglin")
    assert "fitting" not in result.text and not result.has("seg-one_dseg")
    assert atlases_in(result) == ["n/a", "two"] and result.findings() == {}


def test_a_failed_step_is_tried_again(dataset, atlas, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(atlas_checks, "landing", lambda *_: 1 / 0)
        result = run(dataset.root, *atlas("one"))
    assert list(result.findings()) == ["step_failed"] and not result.has("seg-one_dseg")
    result = run(dataset.root, *atlas("one"))
    assert result.findings() == {} and "fitting" not in result.text


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_a_new_analysis_of_an_earlier_release_asks_for_a_new_fit(tmp_path, atlas, release):
    folder, further = unpack(release, tmp_path), atlas("further")
    before = snapshot(folder / "derivatives/sub-01/anat")
    result = rerun(folder, *further)
    result.assert_refused(f"Release {release} stored no unbiased", "new fit", "--overwrite")
    assert snapshot(result.out / "sub-01/anat") == before
    assert "further" in atlases_in(rerun(folder, *further, "--overwrite"))


@pytest.mark.slow
def test_a_head_gets_spaces_lesions_and_smoothing_later(head, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ants", None)
    raw, out = head[0], shutil.copytree(head[1].out, tmp_path / "out")
    lesions = "--lesion-mask", raw / "derivatives/truth/sub-01/mask-CSF.nii.gz"
    smooth = "--output-spaces", SPACE, "--smooth"

    def analyse(*options, out=out):
        return run(raw, *options, out=out, register=True, figures=True)

    analyse(*lesions, "--output-spaces", SPACE)
    assert f"Replaced: Registration to MNI152NLin2009aSym, Maps in {SPACE}." in (
        analyse(*lesions, *smooth, 8).text
    )
    assert "1 skipped" in analyse(*lesions, "--output-spaces", SPACE).text
    result = analyse(*lesions, *smooth, 6, "--synthetic-t1w")
    assert f"Replaced: Smoothing in {SPACE}." in result.text and "fitting" not in result.text
    fresh = analyse(*lesions, *smooth, 6, "--synthetic-t1w", out=tmp_path / "fresh")
    assert_same_outputs(result, fresh)
    assert_same_outputs(analyse(), head[1])
