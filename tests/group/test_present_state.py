"""The group shows the folder as it is now, counts each image once, and pools only what is alike."""

import shutil

import pandas as pd
import pytest

from bids_jtvmpm.group import overview
from tests import toy
from tests.running import run_unregistered as run
from tests.running import snapshot, table
from tests.test_docs import examples


def statuses(dataset):
    out = run(dataset.root, level="group").out
    return {row["acquisition"]: row["status"] for row in table(out / "group_qc.tsv")}


def add_run(dataset, number):
    protocol = {n.replace("_echo", f"_run-{number}_echo"): v for n, v in toy.PROTOCOL.items()}
    return dataset.add(protocol=protocol, seed=number)


def test_of_acquisitions_that_share_images_the_last_one_asked_for_counts(empty):
    apart = {"sub-01_run-1": "pass", "sub-01_run-2": "pass"}
    out = run(add_run(add_run(empty, 1), 2).root).out
    assert statuses(empty) == apart
    run(empty.root, "--combine-runs", "--overwrite")
    before = snapshot(out / "sub-01/anat")
    assert statuses(empty) == {"sub-01": "pass"}
    for page in ("group.html", "sub-01.html"):
        assert "sub-01 was made later from the same images" in (out / page).read_text()
    assert "2 skipped" in run(empty.root).text
    assert statuses(empty) == apart
    assert snapshot(out / "sub-01/anat") == before


def test_a_refusal_ends_when_its_run_is_filtered_out_and_finished_work_stays(empty):
    add_run(add_run(empty, 1), 2).edit("run-2", EchoTime=None)
    run(empty.root)
    assert statuses(empty) == {"sub-01_run-1": "pass", "sub-01_run-2": "refused"}
    run(empty.root, "--bids-filter-file", empty.option_file({"anat": {"run": 1}}))
    assert statuses(empty) == {"sub-01_run-1": "pass"}
    run(add_run(empty, 2).root, "--bids-filter-file", empty.option_file({"anat": {"run": 2}}))
    assert statuses(empty) == {"sub-01_run-1": "pass", "sub-01_run-2": "pass"}


def test_a_refused_overwrite_shows_until_the_old_maps_are_asked_for_again(dataset):
    run(dataset.root)
    run(dataset.root, "--method", "nlls").assert_refused("finished outputs exist")
    assert statuses(dataset) == {"sub-01": "pass"}
    run(dataset.root, "--overwrite", "--b1-scale", 1).assert_refused("median flip angle")
    assert statuses(dataset) == {"sub-01": "refused"}
    run(dataset.root, "--overwrite", "--sigma", 1, 2).assert_refused("--sigma needs")
    assert "--sigma needs" in (dataset.root.parent / "out/sub-01.html").read_text()
    assert "1 skipped" in run(dataset.root).text
    assert statuses(dataset) == {"sub-01": "pass"}


def test_renamed_images_count_once(dataset):
    run(dataset.root)
    dataset.rename("_echo", "_rec-new_echo")
    run(dataset.root)
    assert statuses(dataset) == {"sub-01_rec-new": "pass"}


def test_tables_mark_who_failed_and_on_whom_something_else_ran(empty, tmp_path, monkeypatch):
    empty.add("sub-a").add("sub-b", seed=1).add("sub-masked").add("sub-nob1", b1=False)
    empty.add("sub-failed").alter("sub-failed*MTw", lambda s: 2 * s)
    empty.alter("sub-masked*MPM", lambda s: s * toy.HEAD)
    toy.save(tmp_path / "mask.nii", toy.HEAD)
    mask = "--mask", tmp_path / "mask.nii"
    run(empty.root, *mask, "--participant-label", "b", "--likelihood", "rice")
    for label in ("a", "masked", "nob1", "failed"):
        run(empty.root, *mask, "--participant-label", label)
    out = run(empty.root, level="group").out
    differs = {row["participant_id"]: row["differs"] for row in table(out / "group_qc.tsv")}
    assert differs["sub-a"] == differs["sub-b"] == "n/a"  # other words for the same fit
    assert 'noise floor "not corrected" (usually "corrected")' in differs["sub-masked"]
    assert 'transmit field "not corrected" (usually "measured")' in differs["sub-nob1"]
    stats = pd.read_csv(out / "group_stats.tsv", sep="\t").groupby("participant_id").first()
    assert stats.verdict.tolist() == ["pass", "pass", "fail", "pass", "warn"]
    assert stats.comparable.tolist() == [True, True, True, False, False]

    monkeypatch.chdir(tmp_path)
    exec(examples("study.md", "python")[0], names := {})
    assert set(names["usable"].participant_id) == {"sub-a", "sub-b"}


@pytest.mark.parametrize(("without_b1", "pooled"), [("c", "ab"), ("bc", "bc"), ("cd", "ab")])
def test_mean_maps_keep_those_without_b1_apart(empty, monkeypatch, without_b1, pooled):
    made = run(empty.add("sub-with").add("sub-without", b1=False).root).out
    out = made.with_name("study")
    for label in sorted({"a", "b", *without_b1}):
        source = "sub-without" if label in without_b1 else "sub-with"
        for path in (made / source).rglob("*.json"):
            copy = out / str(path.relative_to(made)).replace(source, f"sub-{label}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(path.read_text().replace(f'"{source[4:]}"', f'"{label}"'))
    shutil.rmtree(empty.root)
    given = []
    monkeypatch.setattr(overview, "write_group_images", lambda _, names: given.extend(names) or [])
    run(empty.root, level="group", out=out)
    assert "".join(names.entities["sub"] for names in given) == pooled
