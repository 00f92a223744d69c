import json
import shutil

import numpy as np
import pytest

from tests import toy
from tests.running import run_unregistered as run
from tests.running import snapshot


def test_a_rerun_skips_finished_work_even_from_a_copy_of_the_dataset(dataset, tmp_path):
    first = run(dataset.root)
    before = snapshot(first.out / "sub-01" / "anat")
    shutil.copytree(dataset.root, tmp_path / "copy", copy_function=shutil.copy)
    dataset.edit("MPM", InstitutionName="of no account")
    for root in (dataset.root, tmp_path / "copy"):
        assert "1 skipped" in run(root, "--nprocs", 1).text
    assert snapshot(first.out / "sub-01" / "anat") == before
    first.path("R1map.nii.gz").unlink()
    assert "1 done" in run(dataset.root).text


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: None, ["--method", "nlls"], "method was jtv and is nlls"),
        (lambda d: d.edit("T1w", FlipAngle=20), [], "metadata or files of 'series' changed"),
        (
            lambda d: d.alter("PDw_echo-2", lambda data: data + 1),
            [],
            "PDw_echo-2_flip-1_mt-off_MPM.nii.gz changed",
        ),
        (lambda d: d.remove("TB1map"), [], "'transmit' changed"),
        (lambda d: shutil.rmtree(d.root.parent / "out/sub-01/log"), [], "record is gone"),
    ],
)
def test_finished_work_is_replaced_only_with_overwrite(dataset, change, options, words):
    before = snapshot(run(dataset.root).out / "sub-01" / "anat")
    change(dataset)
    for _ in range(2):
        (result := run(dataset.root, *options)).assert_refused(words, "--overwrite")
    assert snapshot(result.out / "sub-01" / "anat") == before


def test_overwrite_leaves_nothing_of_the_old_settings(dataset):
    assert run(dataset.root).has("TB1map")
    assert not run(dataset.root, "--b1", "none", "--overwrite").has("TB1map")


def test_a_later_format_is_refused(dataset):
    path = run(dataset.root).path("record.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": 99}))
    run(dataset.root).assert_refused("format version 99", "Upgrade")


@pytest.mark.parametrize("changed", ["mask/labels.nii", "atlas/labels.nii", "atlas/labels.tsv"])
def test_a_change_of_mask_atlas_or_table_is_noticed_whatever_their_names(dataset, changed):
    mask, atlas = (dataset.root.parent / f"{name}/labels.nii" for name in ("mask", "atlas"))
    toy.save(mask, toy.HEAD)
    toy.save(atlas, toy.WHITE)
    options = "--mask", mask, "--atlas", atlas
    assert run(dataset.root, *options).code == 0
    path = dataset.root.parent / changed
    if path.suffix == ".tsv":
        path.write_text("index\tname\n1\twhite\n")
    else:
        toy.save(path, toy.HEAD & (toy.X > 0))
    result = run(dataset.root, *options)
    if changed.startswith("mask"):  # which guides the registration
        result.assert_refused(changed, "--overwrite")
    else:
        assert "Replaced: Atlas labels." in result.text


def test_a_megre_scan_named_like_a_series_shares_no_file_with_the_protocol(dataset):
    dataset.add(
        protocol={"acq-T1w_echo-{}_MEGRE": (15, 0.03, False, toy.SPACING * np.arange(1, 7))}
    )
    result = run(dataset.root)
    outputs = [result.json("record", name)["Outputs"] for name in ("sub-01", "sub-01_acq-T1wMEGRE")]
    assert not set(outputs[0]) & set(outputs[1])

    out = result.out.with_name("one by one")
    for suffix in ("MPM", "MEGRE"):
        only = dataset.option_file({"anat": {"suffix": suffix}})
        result = run(dataset.root, "--bids-filter-file", only, out=out)
    result.assert_refused("belongs to sub-01,", "in one command")
    assert run(dataset.root, out=out).code == 0
