"""One field from any B1 scan: its voltage, its position, its noise and its rim."""

import functools
import itertools

import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.fields import cleaning
from bids_jtvmpm.fields.transmit import estimate_transmit
from bids_jtvmpm.fields.transmit_images import TransmitImages, read_transmit_images
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.geometry.outline import bright, solid
from bids_jtvmpm.geometry.registration import FixedImage
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.images.reading import read_header, read_volume
from bids_jtvmpm.planning.plan import TransmitScan
from tests import objects, toy
from tests.fields.test_transmit import planned
from tests.planning.remedies import codes, plans
from tests.running import run_unregistered as run


def test_a_b1_scan_at_another_voltage_is_scaled(dataset, clean):
    dataset.edit("MPM", TxRefAmp=250)
    dataset.field("TB1map", 110 * toy.B1, TxRefAmp=275)
    result = run(dataset.root)
    result.assert_same(clean)
    assert "B1 field is multiplied by 0.909" in result.text and result.findings() == {}
    assert result.json("TB1map")["Estimation"]["VoltageFactor"] == 0.9091


@pytest.mark.parametrize("series", ["PDw", "T1w", "MTw"])
def test_each_series_follows_its_own_voltage(dataset, monkeypatch, series):
    monkeypatch.setattr(toy, "intercept", functools.partial(toy.intercept, b1=1.12 * toy.B1))
    protocol = {name: values for name, values in toy.PROTOCOL.items() if series in name}
    dataset.add(protocol=protocol, b1=False, seed=1)
    dataset.edit("sub-01", TxRefAmp=250)
    dataset.edit(series, TxRefAmp=280)
    result = run(dataset.root)
    result.assert_true(rtol=0.02)
    assert "flip angles are multiplied by" in result.findings()["series_differ"]["Finding"]


def test_the_voltage_of_another_session_or_unit_scales_nothing(empty):
    empty.add("sub-01_ses-a").add("sub-01_ses-b", b1=False)
    echo = "ses-b/anat/sub-01_ses-b_acq-PDw_echo-1_flip-1_mt-off_MPM.nii.gz"
    empty.edit("MPM", TxRefAmp=250)
    empty.edit("TB1map", TxRefAmp=275, IntendedFor=echo)
    (plan,) = plans(empty, session_label=["b"], derivatives=[empty.root])
    assert plan.transmit.voltage_factor == 1 and "b1_voltage" not in codes(plan)
    empty.edit("TB1map", TxRefAmp=0.25, IntendedFor=None)
    assert "no adjustment explains" in plans(empty, session_label=["a"])[0].problems[0]


@pytest.mark.parametrize("turn", [toy.TURN, np.eye(4) + 12 * np.eye(4, k=3)])
def test_a_map_that_was_not_reoriented_is_placed_by_the_qforms(dataset, clean, turn):
    dataset.reorient("MPM", turn)
    result = run(dataset.root)
    result.assert_same(clean)
    assert "their qforms place it" in result.text and result.findings() == {}


def test_a_reorientation_that_calls_itself_the_scanners_is_found_by_the_fields_shape(
    dataset, clean
):
    dataset.reorient("MPM", toy.TURN, code=1)
    result = run(dataset.root)
    result.assert_same(clean)
    assert "calibration_position" in result.findings()


@pytest.mark.parametrize(("qform_code", "warns"), [(0, False), (2, False), (1, True)])
def test_a_map_that_was_made_after_the_reorientation_stays(dataset, clean, qform_code, warns):
    def in_both_forms(image):
        image.set_sform(toy.TURN @ toy.AFFINE, 2)
        image.set_qform(toy.TURN @ toy.AFFINE, qform_code)
        return image

    dataset.reorient("MPM", toy.TURN)
    dataset.reimage("TB1map", in_both_forms)
    result = run(dataset.root)
    result.assert_same(clean)
    assert list(result.findings()) == ["calibration_position"] * warns


def test_a_noisy_map_is_cleaned_as_the_same_scan_with_its_anatomy(head):
    truth = head[0] / "derivatives/truth/sub-01"
    true, density, brain = (read_volume(truth / f"{n}.nii.gz") for n in ("B1", "PD", "mask-brain"))
    rng, header = np.random.default_rng(0), read_header(truth / "B1.nii.gz")
    in_air = rng.uniform(0, 2, true.grid.shape)
    noisy = np.float32([np.where(density.data > 10, rng.normal(true.data, 0.05), in_air)])
    errors = []
    for kind, anatomy in (("TB1map", None), ("TB1TFL", density)):
        scan = TransmitScan(kind, (header.path,), scale=1)
        images = TransmitImages(header, noisy, anatomy, None, None)
        field = estimate_transmit(scan, images, FixedImage.prepare(density), "auto", False)
        errors.append(error(field.factor.data, true.data, brain.data > 0))
    assert errors[0] < 0.01 and errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.fixture(scope="module")
def dream(data):
    """A real head, its masks, its DREAM map, and a smooth field of that shape to damage."""
    folder = data / "bonn-dream"
    reference = FixedImage.prepare(read_volume(folder / "body.nii.gz"))
    signal, measured = (read_volume(folder / f"{name}.nii.gz") for name in ("fid", "angle"))
    tissue = bright(signal.data, 0.15)
    parts = ndimage.label(ndimage.binary_erosion(bright(signal.data), iterations=2))[0]
    brain = ndimage.binary_dilation(parts == 1 + np.bincount(parts.ravel())[1:].argmax())
    brain &= reference.core.labels_on(signal.grid)
    z, y, x = np.indices(brain.shape) / 25 - 1
    powers = [ijk for ijk in itertools.product(range(5), repeat=3) if sum(ijk) <= 4]
    terms = np.stack([z**i * y**j * x**k for i, j, k in powers], -1)
    weights = np.where(brain, 1, 0.1)[tissue]
    logs = np.log((measured.data[tissue] / 600).clip(0.2))
    fitted = np.linalg.lstsq(terms[tissue] * weights[:, None], logs * weights, rcond=None)[0]
    header = read_header(folder / "angle.nii.gz")

    def cleaned(values):
        images = TransmitImages(header, np.float32(values[None]), None, None, None)
        return estimate_transmit(
            TransmitScan("TB1map", (header.path,)), images, reference, "auto", 1
        )

    masks = {"tissue": tissue, "head": solid(tissue), "brain": ndimage.binary_dilation(brain)}
    return cleaned, np.exp(terms @ fitted).clip(0.3, 1.4), brain, masks, measured.data / 600


def error(values, truth, brain):
    return np.sqrt(np.mean(np.square(values / truth - 1)[brain]))


@pytest.mark.parametrize(("mask", "limit"), [("tissue", 0.01), ("head", 0.01), ("brain", 0.03)])
@pytest.mark.parametrize("fwhm", [6, 12])
def test_a_sagging_rim_is_replaced_and_never_for_the_worse(dream, mask, limit, fwhm):
    cleaned, truth, brain, masks, _ = dream
    noisy = truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
    sagging = ndimage.gaussian_filter(noisy * masks[mask], fwhm / 2.355 / 4)
    field = cleaned(sagging)
    assert field.details["RimReplaced"]
    assert error(field.factor.data, truth, brain) < min(limit, 1.01 * error(sagging, truth, brain))


@pytest.mark.parametrize("steepness", [1, 2])
def test_a_smooth_map_stays_as_it_is_even_if_it_is_masked_and_steep(dream, steepness):
    cleaned, truth, brain, masks, _ = dream
    field = cleaned(truth**steepness * masks["tissue"])
    where = brain & masks["tissue"]
    np.testing.assert_allclose(field.factor.data[where], truth[where] ** steepness, rtol=1e-6)
    assert "SmoothingFWHM" not in field.details


def test_the_scanners_real_map_gives_the_field_of_its_raw_scan(dream, data):
    cleaned, _, brain, _, measured = dream
    folder = data / "bonn-dream"
    scan = TransmitScan("TB1TFL", (folder / "angle.nii.gz",), folder / "fid.nii.gz", (60,))
    reference = FixedImage.prepare(read_volume(folder / "body.nii.gz"))
    raw = estimate_transmit(scan, read_transmit_images(scan), reference, "auto", False).factor.data
    assert error(cleaned(measured).factor.data, raw, brain) < 0.01 < error(measured, raw, brain)


def test_a_real_field_that_was_cleaned_once_is_not_changed_again(data):
    scan = planned(data / "hmri-calibration", "TB1EPI")
    reference = FixedImage.prepare(read_volume(scan.field_map.magnitude))
    images = read_transmit_images(scan)
    once = estimate_transmit(scan, images, reference, "auto", False).factor
    given = TransmitImages(images.header, np.float32(once.data[None]), None, None, None)
    twice = estimate_transmit(TransmitScan("TB1map", scan.images), given, reference, "auto", False)
    assert error(twice.factor.data, once.data, reference.core.labels_on(once.grid)) < 0.002


def dropout(width_mm, noise, seed=0):
    """Return a field at 7 T with a dropout, that field measured, its ball, and the dropout."""
    x, y, z = objects.coordinates((50, 56, 50), 3.0)
    depth = 0.6 * np.exp(-((x - 42) ** 2 + y**2 + (z + 20) ** 2) / 2 / width_mm**2)
    truth = (1 - depth) * (0.55 + 0.8 * np.exp(-(x**2 + y**2 + z**2) / 2 / 42**2))
    measured = truth * np.random.default_rng(seed).normal(1, noise, truth.shape)
    grid = Grid(truth.shape, np.diag([3.0, 3, 3, 1]))
    ball = Volume(x**2 + y**2 + z**2 < 70**2, grid)
    return truth, Volume(np.float32(measured), grid), ball, depth > 0.45


@pytest.mark.parametrize("width_mm", [11, 20])
@pytest.mark.parametrize("noise", [0.004, 0.02, 0.05])
def test_a_dropout_survives_and_noise_goes_as_by_a_gaussian(width_mm, noise):
    truth, field, ball, hole = dropout(width_mm, noise)
    ours = cleaning.clean(field, ball, ball, 1.0).factor.data
    assert abs(np.mean(ours[hole] / truth[hole]) - 1) < 0.012 + noise
    gaussian = field.smoothed(8, ball.data).data
    assert error(ours, truth, ball.data) < error(gaussian, truth, ball.data)
    assert error(ours, truth, ndimage.binary_erosion(ball.data)) < noise


def test_without_cleaning_a_map_is_used_as_it_is(dataset):
    noisy = np.random.default_rng(0).normal(100 * toy.B1, 2)
    noisy[12, 13, 7], noisy[10, 10, 7] = 160, 0
    dataset.field("TB1map", noisy)
    result = run(dataset.root, "--no-b1-cleaning")
    used = result.map("TB1map")
    assert used[10, 10, 7] == pytest.approx(100 * toy.B1[10, 10, 7], rel=0.05)
    np.testing.assert_allclose(used[noisy > 0], noisy[noisy > 0], rtol=1e-3)
    assert "not cleaned" in result.json("R1map")["Corrections"]["TransmitField"]["Detail"]
    run(dataset.root).assert_refused("no_b1_cleaning")
