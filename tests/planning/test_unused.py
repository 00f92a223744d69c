"""Every file that looks like ours is used, or named with the reason."""

import json
import shutil

import nibabel as nib
import pytest

from bids_jtvmpm.derivatives.folder import prepare, source_uris
from bids_jtvmpm.errors import InputError
from tests import toy
from tests.planning.remedies import codes, plans
from tests.running import run_unregistered as run


def test_misnamed_images_are_named(dataset):
    folder = dataset.root / "sub-01"
    harmless = [
        "anat/sub-01_acq-MPM_T1w.nii.gz",
        "anat/sub-01_MTsat.nii",
        "anat/sub-01_mt-on_MTR.nii",
        "anat/sub-01_echo-1_MESE.nii",
        "anat/sub-01_T1map.nii",
        "fmap/sub-01_phasediff.nii",
        "anat/MPM.txt",
    ]
    for name in harmless:
        (folder / name).touch()
    assert not plans(dataset)[0].notes
    for name in (
        "anat/sub-01_acq-X_MPM_heudiconv123_e1.nii.gz", "anat/sub-01_echo-7_MPM.NII.GZ",
        "anat/sub-01_echo-7_MPMa.nii", "anat/sub-01_echo-7_MPM (1).nii",
        "anat/sub-01_mt-on-MTS.nii", "fmap/sub-01_TB1maps.nii",
        "anat/sub-01_flip-3_MMP.nii", "anat/sub-01_echo-1_MERGE.nii", "anat/sub-01_vfa.img",
        "anat/sub-01_TB1map.nii", "fmaps/sub-01_RB1COR.nii", "sub-01_echo-7_MPM.nii",
    ):  # fmt: skip
        (path := folder / name).parent.mkdir(exist_ok=True)
        path.touch()
        (note,) = plans(dataset)[0].notes
        assert (note.level, note.code) == ("warn", "misnamed_file")
        assert path.name in note.finding
        path.unlink()


def test_lost_images_and_gaps_are_named_unless_the_user_left_them_out(dataset):
    chosen = dataset.option_file({"anat": {"echo": [1, 2, 4, 5, 6]}})
    assert [note.code for note in plans(dataset, bids_filter_file=chosen)[0].notes] == [
        "filtered_out"
    ]
    dataset.remove("T1w_echo-6*.nii")
    dataset.remove("PDw_echo-3")
    notes = codes(*plans(dataset))
    assert "T1w_echo-6_flip-2_mt-off_MPM.json" in notes["missing_image"].finding
    assert "has no echo-3" in notes["echo_gap"].finding
    assert notes["missing_image"].level == notes["echo_gap"].level == "warn"


def test_parts_without_a_magnitude_warn(dataset):
    dataset.rename("on_MPM", "on_part-real_MPM")
    assert "part-real" in codes(*plans(dataset))["missing_image"].finding


def test_a_collection_without_r1_or_mt_fails_and_says_what_is_lost(dataset):
    dataset.remove("MTw")
    for path in dataset.files("T1w*.nii.gz"):
        path.rename(path.with_name(path.name.replace(".nii.gz", ".NII.GZ")))
    assert "Failure [incomplete_protocol]" in run(dataset.root, "--dry-run").text
    result = run(dataset.root, "--fail-on-qc")
    assert result.code == 3
    findings = result.json("qc", "sub-01_acq-PDw")["Findings"]
    assert {"incomplete_protocol", "misnamed_file"} <= {one["Code"] for one in findings}
    assert "T1w_echo-6_flip-2_mt-off_MPM.NII.GZ" in (result.out / "sub-01.html").read_text()


def test_calibration_in_derivatives_is_named_and_used_when_asked(dataset, clean):
    vendor = dataset.root / "derivatives" / "Vendor"
    (vendor / "sub-01").mkdir(parents=True)
    shutil.move(dataset.root / "sub-01" / "fmap", vendor / "sub-01")
    note = codes(*plans(dataset))["calibration_elsewhere"]
    assert note.level == "warn" and "sub-01_TB1map" in note.finding
    with pytest.raises(InputError, match=f"such as {vendor}"):
        plans(dataset, derivatives=vendor.parent)
    dataset.field("flip-1_inv-1_TB1SRGE", toy.B1)
    result = run(dataset.root, *note.action.split("give ")[1].split())
    result.assert_same(clean)
    assert "another scan serves" in result.text
    links = json.loads((result.out / "dataset_description.json").read_text())["DatasetLinks"]
    (uri,) = source_uris(dataset.root, [vendor], dataset.files("TB1map.nii"))
    _, name, relative = uri.split(":")
    assert (name, (result.out / links[name] / relative).is_file()) == ("Vendor", True)
    prepare(dataset.root, result.out, [vendor.with_name("Other")])
    assert "Other" in (result.out / "dataset_description.json").read_text()


def test_a_scan_of_another_session_serves_only_if_linked_and_asked_for(empty):
    empty.add("sub-01_ses-a", b1=False).add("sub-01_ses-b", {})
    for plan in plans(empty) + plans(empty, derivatives=empty.root):
        assert not plan.transmit
        assert "another session" in codes(plan)["calibration_elsewhere"].cause
    link = empty.files("PDw*.nii")[0].relative_to(empty.root)
    empty.edit("TB1map", IntendedFor=f"bids::{link}")
    (plan,) = plans(empty)
    assert not plan.transmit
    assert codes(plan)["calibration_elsewhere"].action.endswith(f"--derivatives {empty.root}")
    (plan,) = plans(empty, derivatives=empty.root)
    assert "ses-b" in plan.transmit.images[0].name and not plan.notes


def test_unicort_plans_no_scan_and_needs_r1(dataset):
    (plan,) = plans(dataset, b1="unicort")
    assert not plan.transmit and "PD" in plan.maps()
    assert "--b1 unicort was given" in codes(plan)["calibration_unused"].finding
    run(dataset.root, "--dry-run", "--b1", "unicort", "--spoiling", "listed").assert_refused(
        "measured B1"
    )
    dataset.remove("T1w")
    assert "needs an R1 map" in plans(dataset, b1="unicort")[0].problems[0]


def test_any_series_without_orientation_warns(dataset):
    def unoriented(image):
        return nib.Nifti1Image(image.dataobj, None)

    dataset.reimage("MTw", unoriented)
    text = run(dataset.root, "--dry-run").text
    assert "Warning [no_orientation]" in text and "mirrored" in text


@pytest.mark.parametrize("folder", ["sub-AB_02", "sub-01/ses-pre-op"])
def test_a_folder_whose_label_bids_forbids_is_named(dataset, folder):
    (dataset.root / folder / "anat").mkdir(parents=True)
    text = run(dataset.root, "--dry-run").text
    assert f"{folder}: is ignored, since its label holds" in text and "1 planned" in text
    if "ses" not in folder:
        run(dataset.root, "--participant-label", "AB_02").assert_refused("holds '_'", code=18)


def test_the_old_suffix_flash_gets_its_successors_named(dataset):
    dataset.rename("_MPM", "_FLASH")
    run(dataset.root).assert_refused("anat/*_MPM, or *_VFA", code=18)


def test_an_afi_pair_serves_beside_the_stack_that_it_was_split_from(dataset):
    dataset.remove("TB1map")
    for name, time in (("acq-tr1_", 0.02), ("acq-tr2_", 0.1), ("", 0.02)):
        dataset.field(f"{name}TB1AFI", toy.HEAD, FlipAngle=60, RepetitionTimeExcitation=time)
    (plan,) = plans(dataset)
    assert [path.name[7:14] for path in plan.transmit.images] == ["acq-tr1", "acq-tr2"]
    assert "sub-01_TB1AFI" in codes(plan)["calibration_unused"].finding
