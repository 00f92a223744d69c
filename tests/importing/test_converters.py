"""Whatever a converter makes of a scale, a stack or an integer, the maps are right."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests import toy
from tests.importing import exports
from tests.importing.running import converted, imported
from tests.running import run_unregistered


def assert_true_maps(root):
    result = run_unregistered(root, "--method", "loglin")
    assert np.percentile(result.map("R1map")[toy.HEAD], [2, 98]) == pytest.approx(1, abs=0.03)
    assert np.median(result.map("R2starmap")[toy.HEAD]) == pytest.approx(20, rel=0.02)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (exports.slope_per_slice, ""),
        (exports.philips_per_slice, "built from its slices"),
        (exports.philips_per_frame, "built from its slices"),
        (exports.real_world_values, ""),
        (exports.siemens_image_scale, ""),
        (exports.beyond_bits_stored, "exceed its BitsStored, and are read in full"),
        (exports.overlay_in_high_bits, "as for an overlay"),
        (exports.study_time_varies, "built from its slices"),
        (exports.real_and_imaginary, ""),
    ],
)
def test_the_maps_of_an_awkward_export_are_true(tmp_path, build, words):
    build(tmp_path / "export")
    result = imported(tmp_path / "export")
    assert result.code == 0 and words in result.text, result.text
    assert_true_maps(result.root)


def test_a_sound_conversion_is_left_as_it_is(tmp_path):
    exports.vfa(tmp_path / "export")
    assert "built from" not in imported(tmp_path / "export").text


def test_rebuilt_slices_lie_where_a_sound_conversion_puts_them(tmp_path):
    turned = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 1.4, -0.2)) @ toy.AFFINE
    results = []
    for late in (0, 1):
        files = exports.vfa(tmp_path / f"{late}/export", affine=turned)[1]
        exports.rewrite(files[: 3 * late], lambda header, _: setattr(header, "StudyTime", "100001"))
        results.append(imported(tmp_path / f"{late}/export"))
    assert "built from" in results[1].text
    sound, rebuilt = (
        nib.as_closest_canonical(nib.load(one.path("echo-2_flip-2_VFA"))) for one in results
    )
    np.testing.assert_allclose(rebuilt.affine, sound.affine, atol=0.01)
    np.testing.assert_array_equal(rebuilt.get_fdata(), sound.get_fdata())


@pytest.mark.parametrize("enhanced", [False, True])
def test_two_slabs_of_one_series_keep_their_own_places(tmp_path, enhanced):
    lower = exports.two_slabs(tmp_path / "export", enhanced)
    result = imported(tmp_path / "export")
    images = [nib.load(result.path(f"echo-2_chunk-{k}_MEGRE")) for k in (1, 2)]
    upper, under = sorted(map(nib.as_closest_canonical, images), key=lambda i: -i.affine[2, 3])
    for image, affine, gain in ((upper, toy.AFFINE, 1), (under, lower, 0.5)):
        np.testing.assert_allclose(image.affine, affine, atol=0.01)
        np.testing.assert_array_equal(image.get_fdata(), np.rint(exports.echoes(15, gain)[1]))


def test_a_frame_that_an_enhanced_file_lacks_is_named(tmp_path):
    files = exports.vfa(tmp_path / "export")[0]
    depth = toy.HEAD.shape[2]
    for path in files[4::depth]:
        path.unlink()
    exports.as_enhanced([path for path in files if path.exists()])
    imported(tmp_path / "export").assert_refused("a slice is missing between")


@pytest.mark.parametrize("build", [exports.beyond_bits_stored, exports.slope_per_slice])
def test_compressed_slices_are_checked_too(tmp_path, build):
    build(tmp_path / "export")
    exports.rewrite(list((tmp_path / "export").rglob("IM*")), exports.as_lossless_jpeg)
    assert_true_maps(imported(tmp_path / "export").root)


def test_a_plain_object_just_beyond_its_bits_is_no_overlay(scanner):
    volumes = [level * toy.HEAD for level in (4400, 4000)]
    scanner.echoes("gre", volumes, BitsStored=12, HighBit=11)
    np.testing.assert_array_equal(imported(scanner.folder).image("echo-1_MEGRE"), volumes[0])


def test_a_stack_that_leans_a_little_stays_whole(scanner):
    leaning = toy.AFFINE + np.outer([0.1, 0, 0, 0], [0, 0, 1, 0])
    scanner.echoes("gre", exports.echoes(15), affine=leaning)
    assert len(imported(scanner.folder).names()) == 3


def test_what_dcm2niix_got_wrong_before_us_is_refused(tmp_path):
    exports.study_time_varies(tmp_path / "cut")
    result = imported(converted(tmp_path / "cut", tmp_path / "halves"))
    result.assert_refused("has cut a volume", "Import the DICOM files")
    exports.philips_per_slice(tmp_path / "scaled")
    root = imported(converted(tmp_path / "scaled", tmp_path / "displayed")).root
    run_unregistered(root).assert_refused("displayed values", "bids-jtvmpm-import")


def test_a_sites_own_build_is_imported_without_its_folder(tmp_path):
    exports.research_build(tmp_path / "export")
    assert "sitedir" not in json.dumps(imported(tmp_path / "export").sidecar("echo-3_MEGRE"))


def test_another_receive_gain_of_ge_is_refused(tmp_path):
    def gain(header, _):
        block = header.private_block(0x0019, "GEMS_ACQU_01", True)
        block.add_new(0x8A, "SS", 13 if header.FlipAngle == 6 else 11)

    fields = {"Manufacturer": "GE MEDICAL SYSTEMS", "MagnetizationTransfer": "NONE"}
    for files in exports.vfa(tmp_path / "export", **fields):
        exports.rewrite(files, gain)
    run_unregistered(imported(tmp_path / "export").root).assert_refused("receiver gains")


@pytest.mark.parametrize(
    ("content", "added"),
    [
        ('"participant_id"\t"age"\n"sub-01"\t34\n', ""),
        ("Participant ID ;age\r\n01;34\r\n", ""),
        ("participant_id\tage\n1\t34\n", ""),
        ("Our study\n\nage,PARTICIPANT_ID\r\n34,sub-07", "\r\nn/a,sub-01\r\n"),
        ('"participant_id" "age"\n"1" "sub-07" 34\n', "2 sub-01 n/a\n"),
        ('"sex"\t"participant_id"\n"1"\t"F"\t"sub-01"\n', ""),
        ("name\tparticipant_id\nsub-01,34\n", ""),
        ("name\tage\nsub-07\t34\n", ""),
    ],
)
def test_a_participant_is_listed_once_and_only_in_a_table_that_is_understood(
    folder, tmp_path, content, added
):
    root = tmp_path / "raw"
    root.mkdir()
    (root / "dataset_description.json").write_text("{}")
    (root / "participants.tsv").write_bytes(content.encode())
    result = imported(folder.add("gre").path, "--participant-label", "01", root=root)
    assert result.code == 0 and (root / "participants.tsv").read_bytes().decode() == content + added
    assert ("add sub-01 to it yourself" in result.text) == content.startswith("name")
