"""Integers that have overflowed, and scales that only an image's own header gives away."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm.images.magnitudes import read_magnitudes
from bids_jtvmpm.images.reading import narrowest_type, read_headers
from tests import toy
from tests.running import run_unregistered


def blob(highest):
    noise = np.random.default_rng(0).normal(1, 0.01, (40, 40, 40))
    radius = np.linalg.norm(np.indices(noise.shape) - 19.5, axis=0)
    image = ndimage.gaussian_filter((radius < 16) * (1 - radius / 40), 0.7) * noise
    return np.rint(image * highest / image.max()).astype(int)


def read(tmp_path, stored, dtype, slope=1):
    image = nib.Nifti1Image(stored.astype(dtype), np.eye(4))
    image.header.set_slope_inter(slope, 0)
    image.to_filename(tmp_path / "image.nii")
    headers, notes = read_headers([tmp_path / "image.nii"]), []
    values = read_magnitudes(headers, notes, dtype=narrowest_type(headers))[0].T
    return values, [note.level for note in notes]


@pytest.mark.parametrize("highest", [34_000, 65_000])
@pytest.mark.parametrize(("dtype", "slope"), [("i2", 1), ("i2", 0.37), ("f4", 1)])
def test_values_that_turned_negative_are_restored(tmp_path, highest, dtype, slope):
    values, levels = read(tmp_path, blob(highest).astype("i2"), dtype, slope)
    np.testing.assert_allclose(values, slope * blob(highest), rtol=1e-5)
    assert levels == ["note"]


@pytest.mark.parametrize(
    "stored",
    [
        blob(5200) % 4096,
        blob(80_000) % 65536,
        blob(3000) * np.sign(2500 - blob(3000)),
        blob(60_000) - 30_000,
    ],
)
def test_what_cannot_be_restored_is_named(tmp_path, stored):
    assert read(tmp_path, stored, "i4")[1] == ["warn"]


@pytest.mark.parametrize(
    "stored",
    [
        blob(4095),
        blob(6000).clip(0, 4095),
        blob(32767) - 300,  # as a sinc undershoots
        np.where(blob(3000) > 0, blob(3000), -32768),
        np.pad(blob(4095)[17:23, 17:23, 17:23], 3),
    ],
)
def test_a_full_range_or_a_mark_for_air_is_no_overflow(tmp_path, stored):
    values, levels = read(tmp_path, stored, "i2")
    assert levels == [] and np.array_equal(values, stored)


def test_wrapped_echoes_give_the_maps_of_sound_ones(dataset, clean):
    gain = 45_000 / max(nib.load(path).get_fdata().max() for path in dataset.files("MPM.nii"))
    for path in dataset.files("MPM.nii"):
        stored = np.rint(gain * nib.load(path).get_fdata()).astype("u2").view("i2")
        toy.save(path, stored, None, toy.AFFINE, np.int16)
    result = run_unregistered(dataset.root)
    result.assert_same(clean, rtol=0.01)
    assert "are restored" in result.text and result.findings() == {}


def test_displayed_values_that_an_old_converter_calls_floats_are_rescaled(dataset, clean):
    for path in dataset.files("MPM.nii"):
        slope = 0.19 if "T1w" in path.name else 0.17
        image = nib.Nifti1Image(np.int16(np.rint(9 * nib.load(path).get_fdata())), toy.AFFINE)
        image.header.set_slope_inter(slope, 0)
        image.to_filename(path)
        slopes = {"PhilipsRWVSlope": slope, "PhilipsRescaleSlope": slope, "PhilipsScaleSlope": 9}
        dataset.edit(path.name.split(".")[0], UsePhilipsFloatNotDisplayScaling=1, **slopes)
    run_unregistered(dataset.root).assert_same(clean, rtol=0.01)
