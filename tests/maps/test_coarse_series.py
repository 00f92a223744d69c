"""Series of unequal voxel size, through the command."""

import numpy as np

from tests import toy
from tests.running import run_unregistered


def central_half(image, axis):
    """Return the complex image of the central half of k-space along one axis."""
    count = image.shape[axis] // 2
    lines = np.rint(np.fft.fftfreq(count) * count).astype(int)
    return np.fft.ifft(np.fft.fft(image, axis=axis).take(lines, axis), axis=axis) / 2


def coarsen(dataset, series, in_slices=False):
    """Acquire a series anew with voxels twice as long on the first and last axis."""
    name, (flip, tr, mt, times) = next(item for item in toy.PROTOCOL.items() if series in item[0])
    rng, affine = np.random.default_rng(5), toy.AFFINE @ np.diag([2, 1, 2, 1])
    affine[2, 3] += in_slices  # the centre of the first slice lies between two voxels
    for echo, time in enumerate(times, 1):
        image = central_half(toy.intercept(flip, tr, mt) * np.exp(-time * toy.R2STAR), 0)
        pairs = (image[..., ::2] + image[..., 1::2]) / 2
        image = pairs if in_slices else central_half(image, 2)
        noise = toy.SIGMA / 2 * rng.standard_normal((2, *image.shape))
        (path,) = dataset.files(name.format(echo) + ".nii")
        toy.save(path, np.abs(image + noise[0] + 1j * noise[1]), None, affine)
    if in_slices:
        dataset.edit("MPM", MRAcquisitionType="2D")


def mtsat_error(result):
    inner = toy.RADIUS < 0.75
    return np.sqrt(np.mean((result.map("MTsat") - 98.5 * toy.DELTA)[inner] ** 2))


def test_a_coarse_series_is_modelled_and_gives_no_finding(dataset):
    coarsen(dataset, "MTw")
    result = run_unregistered(dataset.root, figures=True)
    assert result.findings() == {}
    result.assert_true(where=toy.RADIUS < 0.75, spread=0.35)
    assert result.json("MTsat")["PointSpread"] == {"MTw": "a cropped k-space"}
    assert "MTw has 4.0 × 2.0 × 4.0 mm" in (result.out / "sub-01.html").read_text()


def test_thick_2d_slices_have_the_profile_of_a_box(dataset):
    coarsen(dataset, "MTw", in_slices=True)
    result = run_unregistered(dataset.root)
    result.assert_true(where=toy.RADIUS < 0.75, spread=0.35)
    assert result.json("MTsat")["PointSpread"] == {"MTw": "2D slices"}
