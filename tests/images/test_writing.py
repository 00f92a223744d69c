"""The precision and the geometry of written images."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from bids_jtvmpm.derivatives.itk_worlds import between_files
from bids_jtvmpm.geometry.itk import to_transform
from bids_jtvmpm.images.reading import read_header, read_volume
from bids_jtvmpm.images.writing import rounded, write_image
from tests import toy


def test_rounding_is_small_unbiased_and_keeps_special_values():
    rng = np.random.default_rng(0)
    data = (rng.standard_normal(10**5) * 10 ** rng.uniform(-20, 20, 10**5)).astype(np.float32)
    error = rounded(data, 12).astype(float) / data - 1
    assert 2**-14 < np.abs(error).max() <= 2**-13
    assert abs(error.mean()) < 1e-6
    special = np.array([0, 1, np.nan, -np.inf, np.finfo(np.float32).max], np.float32)
    np.testing.assert_array_equal(rounded(special, 12), special)
    assert rounded(np.array([12345]), 8) == 12345


@pytest.mark.parametrize("codes", [(1, 2), (1, 1), (0, 2), (0, 0)])
def test_itk_resamples_a_reoriented_input_onto_our_output_as_we_do(tmp_path, codes):
    moved, motion = np.eye(4), np.eye(4) + 2 * np.eye(4, k=3)
    moved[:3, :3], moved[:3, 3] = Rotation.from_euler("x", 0.2).as_matrix(), (25, 0, -5)
    image = nib.Nifti1Image((toy.R1 * toy.HEAD).astype(np.float32), None)
    image.set_sform(moved @ toy.AFFINE, codes[1])
    image.set_qform(toy.AFFINE, codes[0])
    image.to_filename(raw := tmp_path / "raw.nii")
    header, out = read_header(raw), tmp_path / "out.nii.gz"
    write_image(out, read_volume(raw).resampled(header.grid, motion), header)
    transform = to_transform(between_files(motion, out, raw))
    theirs = sitk.Resample(sitk.ReadImage(raw), sitk.ReadImage(out), transform)
    difference = sitk.GetArrayFromImage(theirs) - nib.load(out).get_fdata().T
    assert np.abs(difference)[1:-1].max() < 1e-3
    if codes[1]:  # so transforms to a template need no such care
        origin = np.multiply(sitk.ReadImage(out).GetOrigin(), (-1, -1, 1))
        np.testing.assert_allclose(origin, image.affine[:3, 3], atol=1e-4)
