import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_jtvmpm.bids.index import Index
from bids_jtvmpm.errors import InputError
from bids_jtvmpm.fields.raw_transmit import raw_field
from bids_jtvmpm.fields.transmit import estimate_transmit
from bids_jtvmpm.fields.transmit_images import read_transmit_images
from bids_jtvmpm.fields.unwarping import find_unwarping
from bids_jtvmpm.geometry.registration import FixedImage
from bids_jtvmpm.images.reading import read_header, read_volume
from bids_jtvmpm.planning.fieldmaps.b1_scans import read_transmit
from bids_jtvmpm.planning.fieldmaps.links import measurements
from bids_jtvmpm.planning.finding_sessions import find_sessions
from bids_jtvmpm.settings import Settings
from tests import toy
from tests.planning.remedies import codes, plans
from tests.running import run_unregistered as run

DENSITY = toy.AMPLITUDE / 10
PHILIPS = {
    "UsePhilipsFloatNotDisplayScaling": 1,
    "PhilipsRescaleSlope": 2,
    "PhilipsScaleSlope": 0.01,
}


def afi(dataset, order=("tr1", "tr2"), flip=60, times=(0.02, 0.1)):
    cosine = np.cos(np.deg2rad(60) * toy.B1)
    images = DENSITY, DENSITY * (1 + 5 * cosine) / (5 + cosine)
    for name, image in zip(order, images, strict=True):
        dataset.field(
            f"acq-{name}_TB1AFI",
            image,
            FlipAngle=flip,
            RepetitionTimeExcitation=times[name == "tr2"],
        )


def dam(dataset, stated=(60, 120)):
    for k, angle in enumerate((60, 120)):
        dataset.field(
            f"flip-{k + 1}_TB1DAM",
            DENSITY * np.sin(np.deg2rad(angle) * toy.B1),
            FlipAngle=stated[k],
        )


def tfl(dataset, flip=80):
    dataset.field("acq-anat_TB1TFL", DENSITY, FlipAngle=8)
    dataset.field("acq-famp_TB1TFL", 800 * toy.B1, FlipAngle=flip)


def rfm(dataset):
    dataset.field("acq-anat_TB1RFM", DENSITY)
    dataset.field("acq-famp_TB1RFM", 2048 + 2048 * 90 * toy.B1 / 180, FlipAngle=90)


def epi(dataset, stated=float, **extra):
    for k, angle in enumerate(range(65, 116, 10)):
        actual = np.deg2rad(angle) * toy.B1
        spin = DENSITY * np.sin(actual) ** 3
        for echo, image in enumerate((spin, spin * abs(np.cos(actual)) * np.exp(-0.03 / 1.192)), 1):
            dataset.field(
                f"echo-{echo}_flip-{k}_TB1EPI",
                image,
                FlipAngle=stated(angle),
                MixingTime=0.03,
                **extra,
            )


@pytest.fixture
def bare(empty):
    return empty.add(b1=False)


@pytest.mark.parametrize("scan", [afi, dam, tfl, rfm, epi])
def test_raw_scans_give_the_field_and_right_maps(bare, scan):
    scan(bare)
    result = run(bare.root)
    np.testing.assert_allclose(result.map("TB1map")[toy.HEAD], 100 * toy.B1[toy.HEAD], rtol=0.025)
    result.assert_true()
    assert (
        result.json("R1map")["Corrections"]["TransmitField"]["Method"]
        == f"TB1{scan.__name__.upper()}"
    )


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        (lambda d: afi(d, order=("tr2", "tr1")), "swapped"),
        (lambda d: afi(d, times=(0.02, 0.02)), "one TR to both"),
        (lambda d: afi(d, flip=30), "FlipAngle"),
        (lambda d: dam(d, stated=(120, 60)), "swapped"),
        (lambda d: dam(d, stated=(60, 90)), "α and 2α"),
        (lambda d: tfl(d, flip=8), "preparation pulse"),
        (lambda d: epi(d, lambda angle: 2 * angle), "doubled"),
        (lambda d: epi(d, lambda angle: angle / 2), "halved"),
        (lambda d: epi(d, lambda angle: 180 - angle), "reverse order"),
        (lambda d: d.field("TB1map", 1000 * toy.B1), "--b1-units"),
        (lambda d: d.field("TB1map", 55 * toy.B1), "not degrees"),
        (lambda d: d.field("flip-1_inv-1_TB1SRGE", toy.B1), "not supported"),
    ],
)
def test_implausible_fields_are_refused_with_their_cause(bare, scan, words):
    scan(bare)
    result = run(bare.root)
    result.assert_refused("fmap/sub-01_", words, "--b1 none")
    assert "fitting" not in result.text


def test_impossible_readout_time_skips_the_unwarping(bare):
    epi(bare, TotalReadoutTime=6720.0, PhaseEncodingDirection="j")
    bare.field("phasediff", toy.X, EchoTime1=0.01, EchoTime2=0.012)
    result = run(bare.root)
    assert "not unwarped" in result.text
    assert result.json("TB1map")["Estimation"]["Unwarped"] is False


@pytest.mark.parametrize("direction", ["j", "j-"])
def test_unwarping_undoes_a_known_distortion_whatever_sign_is_stated(bare, direction):
    epi(bare, TotalReadoutTime=0.025, PhaseEncodingDirection=direction)
    offset = 80 * np.sin(toy.X / 6)
    distorted = np.indices(toy.SHAPE) - np.multiply.outer([0, 0.025, 0], offset)
    bare.alter("TB1EPI", lambda image: ndimage.map_coordinates(image, distorted, order=1))
    bare.field("magnitude1", DENSITY)
    phase = np.angle(np.exp(2j * np.pi * offset * 0.009))  # wraps
    bare.field("phasediff", phase * 4096 / np.pi, EchoTime1=0.01, EchoTime2=0.019)
    result = run(bare.root)
    match = result.json("TB1map")["Estimation"]["UnwarpingMatch"]
    assert max(match, key=match.get) == {"j": "SignAsStated", "j-": "SignReversed"}[direction]
    assert np.abs(result.map("TB1map") - 100 * toy.B1)[toy.HEAD].mean() < 1


@pytest.mark.parametrize("phase", [2048 + 0 * toy.X, np.where(toy.X > 1, np.nan, 0.01)])
def test_a_blank_phase_image_leaves_the_field_as_it_is(bare, phase):
    epi(bare, TotalReadoutTime=0.025, PhaseEncodingDirection="j")
    bare.field("magnitude1", DENSITY)
    bare.field("phasediff", phase, EchoTime1=0.01, EchoTime2=0.019)
    assert np.abs(run(bare.root).map("TB1map") - 100 * toy.B1)[toy.HEAD].mean() < 1


def test_a_ratio_equals_percent_and_stated_units_are_checked(dataset, clean):
    dataset.alter("TB1map", lambda data: data / 100)
    run(dataset.root, "--b1-units", "percent").assert_refused(
        "median flip angle of 1.0", "--b1-units"
    )
    run(dataset.root).assert_same(clean)


def test_coarse_oblique_map_with_holes(dataset):
    affine = np.eye(4)
    affine[:3, :3] = 3 * Rotation.from_euler("yz", [15, 25], degrees=True).as_matrix()
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, 9.5)
    radius = np.linalg.norm(
        nib.affines.apply_affine(affine, np.indices((20,) * 3).T).T
        / np.reshape([19, 21, 18], (3, 1, 1, 1)),
        axis=0,
    )
    field = np.where(radius < 0.95, 112 - 20 * radius**2, 0)
    field[9:11, 9:11, 9:11] = np.nan
    dataset.alter("TB1map", lambda data: field, affine)
    np.testing.assert_allclose(
        run(dataset.root).map("TB1map")[toy.HEAD], 100 * toy.B1[toy.HEAD], rtol=0.06
    )


def test_a_map_that_lies_elsewhere(dataset):
    dataset.alter("TB1map", affine=toy.AFFINE + 200 * np.eye(4, k=3))
    run(dataset.root).assert_refused("covers only 0%")


ECHO = "anat/sub-01_acq-PDw_echo-1_flip-1_mt-off_MPM.nii.gz"


@pytest.mark.parametrize(
    "link", [f"bids::sub-01/{ECHO}", ECHO, [f" {ECHO}", "gone.nii"], ECHO.replace("/", "\\")]
)
def test_intended_for_decides_between_two_maps(dataset, link):
    dataset.field("run-2_TB1map", toy.B1, IntendedFor=link)
    assert "TB1map (sub-01_run-2_TB1map" in run(dataset.root, "--dry-run").text


@pytest.mark.parametrize("link", ["anat/gone.nii.gz", "all MPM scans", [], None])
def test_a_link_that_does_not_resolve_leaves_the_only_candidate_or_an_ambiguity(dataset, link):
    dataset.edit("TB1map", IntendedFor=link)
    assert "B1: TB1map" in run(dataset.root, "--dry-run").text
    dataset.field("run-2_TB1map", toy.B1)
    run(dataset.root).assert_refused("run-2_TB1map", "could each serve", "--bids-filter-file")


def test_no_b1_is_said_everywhere_and_never_borrowed(empty):
    empty.add("sub-01_ses-a").add("sub-01_ses-b", b1=False)
    empty.edit("TB1map", IntendedFor="ses-b/" + ECHO.replace("01_", "01_ses-b_"))
    result = run(empty.root, "--session-label", "b")
    assert (
        "not corrected for the transmit field" in result.path("log.txt", "sub-01_ses-b").read_text()
    )
    assert "not corrected for the transmit field" in (result.out / "sub-01.html").read_text()
    assert not result.json("R1map", "sub-01_ses-b")["Corrections"]["TransmitField"]["Applied"]
    assert not result.has("TB1map")


def test_a_misspelt_spoiling_is_told_from_a_dangling_link(dataset, tmp_path):
    run(dataset.root, "--spoiling", "listd").assert_refused("listed, simulate or a JSON file")
    (link := tmp_path / "spoiling.json").symlink_to("absent")
    run(dataset.root, "--spoiling", link).assert_refused("datalad get")


@pytest.mark.parametrize(
    "option", [("--spoiling", "listed"), ("--mt-b1-model", "lipp"), ("--mt-b1-constant", 0.3)]
)
def test_options_that_need_b1(bare, option):
    run(bare.root, *option).assert_refused(option[0], "needs B1")
    run(bare.root, *option, "--b1", "none").assert_refused(option[0], code=2)


def test_every_way_to_state_the_spoiling_agrees(dataset, clean):
    run(dataset.root, "--spoiling", "simulate").assert_refused(
        "SpoilingGradientDuration is missing"
    )
    dataset.edit(
        "MPM",
        SpoilingRFPhaseIncrement=137,
        SpoilingGradientMoment=0.0880776,
        SpoilingGradientDuration=0.0033876,
    )
    a, b = (19.6072, -26.8305, 13.7302), (-0.0485, 0.0496, 0.9820)
    files = [
        dataset.option_file({"a": a, "b": b}),
        dataset.option_file(
            {"SpoilingRFPhaseIncrement": 137, "GradientLobes": [[26, 3.3876]]}, "lobes.json"
        ),
    ]
    r1, f = clean.map("R1map")[toy.HEAD], toy.B1[toy.HEAD]
    for how in ("listed", "simulate", *files):
        result = run(dataset.root, "--spoiling", how, "--overwrite")
        np.testing.assert_allclose(
            result.map("R1map")[toy.HEAD],
            r1 / (np.polyval(b, f) + np.polyval(a, f) * r1 / 1000),
            rtol=3e-4,  # both maps are stored to 1.2e-4
        )
        np.testing.assert_array_equal(result.map("MTsat"), clean.map("MTsat"))
    dataset.edit("T1w", FlipAngle=22)
    run(dataset.root, "--spoiling", "listed").assert_refused("no spoiling coefficients are listed")


def planned(root, kind):
    session = next(find_sessions(Index(root, Settings()), "01"))
    return read_transmit(measurements(session.scans, [kind])[0], session, None, Settings(), [])


def test_real_afi_equals_the_published_values(data):
    scan = planned(data / "qmrlab-afi", "TB1AFI")
    field = read_header(scan.images[0]).as_stored(
        raw_field(scan, read_transmit_images(scan)).factor.data
    )
    for case in json.loads((data / "qmrlab-afi/derivatives/expected/voxels.json").read_text()):
        assert field[tuple(case["voxel"])] == pytest.approx(case["B1"], rel=1e-5)


def test_real_se_ste_is_plausible_and_the_stated_sign_matches_best(data):
    scan = planned(data / "hmri-calibration", "TB1EPI")
    target = FixedImage.prepare(read_volume(scan.field_map.magnitude))
    field = estimate_transmit(scan, read_transmit_images(scan), target, "auto", True)
    match = field.details["UnwarpingMatch"]
    assert match["SignAsStated"] > match["NotUnwarped"] > match["SignReversed"]
    values = field.factor.extended_to(target.core.grid)
    assert np.percentile(values[target.core.data], [2, 50, 98]) == pytest.approx(
        [0.8, 1, 1.15], abs=0.06
    )
    assert np.percentile(np.abs(np.diff(values, axis=2))[target.core.data[..., 1:]], 99) < 0.06


def field_of(dataset, **options):
    """Return the planned scan's field within the head, without fitting."""
    (plan,) = plans(dataset, **options)
    if hasattr(plan, "problems"):
        raise InputError(*plan.problems)
    first = read_header(plan.series[0].images[0])
    target = FixedImage.prepare(read_volume(first.path))
    images, units = read_transmit_images(plan.transmit), options.get("b1_units", "auto")
    field = estimate_transmit(plan.transmit, images, target, units, False).factor
    return first.as_stored(field.extended_to(first.grid))[toy.HEAD]


@pytest.mark.parametrize(
    ("stored", "sidecar"),
    [
        (90, {"Units": "Degrees.", "FlipAngle": 90}),
        (800, {"Units": "0.1 deg", "FlipAngle": 80}),
        (np.pi / 3, {"Units": "rad", "FlipAngle": 60}),
        (100, {"Units": "arbitrary", "FlipAngle": 80}),
        (5000, PHILIPS),
        (100, PHILIPS),
    ],
)
def test_the_sidecar_gives_a_maps_scale(bare, stored, sidecar):
    bare.field("TB1map", stored * toy.B1, **sidecar)
    np.testing.assert_allclose(field_of(bare), toy.B1[toy.HEAD], rtol=1e-5)


@pytest.mark.parametrize(
    ("stored", "sidecar"), [(800, {}), (90, {"Units": "degrees"}), (1.2, {"Units": "µT"})]
)
def test_any_other_scale_needs_the_option(bare, stored, sidecar):
    bare.field("TB1map", stored * toy.B1, **sidecar)
    with pytest.raises(InputError, match="--b1-scale"):
        field_of(bare)
    np.testing.assert_allclose(field_of(bare, b1_scale=stored), toy.B1[toy.HEAD], rtol=1e-5)


def test_an_unknown_unit_is_not_taken_for_percent_in_silence(dataset):
    dataset.edit("TB1map", Units="Grad", FlipAngle=90)
    assert "--b1-scale" in codes(*plans(dataset))["metadata"].action


def test_options_that_contradict_the_scan(bare):
    afi(bare)
    with pytest.raises(InputError, match=r"TB1TFL only\. Drop the option"):
        field_of(bare, b1_scale=100)
    bare.remove("TB1AFI")
    bare.field("TB1map", 90 * toy.B1, Units="deg", FlipAngle=90)
    with pytest.raises(InputError, match=r"contradicts --b1-units\. Drop the option"):
        field_of(bare, b1_units="percent")


def test_sfam_is_the_angle_map(bare):
    tfl(bare)
    expected = field_of(bare)
    bare.rename("famp", "sfam")
    np.testing.assert_array_equal(field_of(bare), expected)
    bare.edit("sfam", FlipAngle=10)
    np.testing.assert_allclose(field_of(bare, b1_scale=800), expected, rtol=1e-6)


def test_a_low_field_is_normal_at_7_t_and_can_be_vouched_for_elsewhere(bare):
    afi(bare, flip=110)
    with pytest.raises(InputError, match="--trust-b1"):
        field_of(bare)
    trusted = field_of(bare, trust_b1=True)
    np.testing.assert_allclose(trusted, toy.B1[toy.HEAD] * 60 / 110, rtol=0.025)
    bare.edit("MPM", MagneticFieldStrength=7)
    np.testing.assert_array_equal(field_of(bare), trusted)


@pytest.mark.parametrize("form", ["Hz", "rad/s", "phases"])
def test_the_keys_choose_the_b0_map_in_any_form(bare, form):
    epi(bare, TotalReadoutTime=0.025, PhaseEncodingDirection="j", B0FieldSource="b1")
    offset = 80 * np.sin(toy.X / 6)
    for name in ("acq-a_magnitude", "acq-b_magnitude"):
        bare.field(name, DENSITY)
    link = f"fmap/{bare.files('TB1EPI.nii')[0].name}"
    bare.field("acq-a_fieldmap", toy.Y, Units="Hz", B0FieldIdentifier="bold", IntendedFor=link)
    if form == "phases":
        for k, time in ((1, 0.01), (2, 0.014)):
            phase = np.angle(np.exp(2j * np.pi * offset * time + 1j * toy.Y))
            bare.field(
                f"acq-b_phase{k}", phase * 4096 / np.pi, EchoTime=time, B0FieldIdentifier="b1"
            )
    else:
        stored = offset * (2 * np.pi if form == "rad/s" else 1)
        bare.field("acq-b_fieldmap", stored, Units=form, B0FieldIdentifier=["b1", "other"])
    scan = plans(bare)[0].transmit
    images = read_transmit_images(scan)
    shift = find_unwarping(scan.field_map, images, images.b0_magnitude).shift
    found = np.abs(images.header.as_stored(shift))[toy.RADIUS < 0.6]
    np.testing.assert_allclose(found, 0.025 * np.abs(offset)[toy.RADIUS < 0.6], atol=0.25)
    bare.edit("TB1EPI", B0FieldSource="absent")
    assert "B0FieldIdentifier of no B0 map" in codes(*plans(bare))["metadata"].finding
