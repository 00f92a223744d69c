"""Intensities, data types, grids and damaged files."""

import functools
import gzip
import resource
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests import toy
from tests.running import COMMAND, run_unregistered

run = functools.partial(run_unregistered, figures=True)  # odd images must be drawn too


@pytest.mark.parametrize("scale", [1e-6, 1e6, *10 ** np.random.default_rng(0).uniform(-12, 12, 2)])
def test_intensity_scale(dataset, clean, scale):
    dataset.alter("MPM", lambda data: data * scale)
    run(dataset.root).assert_same(clean)


def test_types_slopes_byte_order_nii_and_a_fourth_axis(dataset, clean):
    for k, path in enumerate(dataset.files("MPM.nii")):
        data, slope = nib.load(path).get_fdata(), 0.5 ** (k % 3)
        kind = nib.Nifti2Image if k == 7 else nib.Nifti1Image
        header = kind.header_class(endianness="<>"[k % 2])
        dtype = ("int16", "uint16", "float64", "int32")[k % 4]
        image = kind(((data + 4) / slope).astype(dtype)[..., None], toy.AFFINE, header, dtype=dtype)
        image.header.set_slope_inter(slope, -4)
        path.unlink()
        image.to_filename(path.with_suffix(""))
    run(dataset.root, "--nprocs", 1).assert_same(clean, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_storage_orientation(dataset, clean, seed):
    rng = np.random.default_rng(seed)
    for name in ("PDw", "T1w", "MTw", "TB1"):
        turn = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
        dataset.reimage(name, lambda image, turn=turn: image.as_reoriented(turn))
    result = run(dataset.root)
    result.assert_same(clean, rtol=1e-5)
    written, reference = (
        nib.load(result.path("R1map.nii.gz")),
        nib.load(dataset.files("PDw*nii")[0]),
    )
    assert written.shape == reference.shape
    for key in ("sform_code", "qform_code", "srow_x", "srow_z", "quatern_b", "qoffset_y", "pixdim"):
        np.testing.assert_array_equal(written.header[key], reference.header[key])


def test_oblique_mouse_sized_voxels_and_rounding_in_headers(dataset, clean):
    affine = np.diag([0.15, 0.15, 0.15, 1])
    affine[:3, :3] = Rotation.from_euler("xz", [20, -15], degrees=True).as_matrix() @ affine[:3, :3]
    dataset.alter("sub-01", affine=affine)
    dataset.alter("T1w_echo-[13]", affine=affine + 1e-5 * np.eye(4, k=1))
    result = run(dataset.root)
    result.assert_same(clean, rtol=3e-3)
    assert "too small or too thin" in result.text


def test_anisotropic_voxels_and_a_series_on_another_grid(dataset):
    affine = np.diag([1.0, 2, 3, 1])
    dataset.alter("sub-01", affine=affine)
    finer = affine @ np.array([[1, 0, 0, 0], [0, 0.5, 0, -0.25], [0, 0, 1, 3], [0, 0, 0, 1]])
    dataset.alter("MTw", lambda data: data.repeat(2, 1)[:, :, 3:], finer)
    result = run(dataset.root)
    result.assert_true(where=toy.HEAD & (toy.Z > -3), spread=np.inf)
    # Interpolation mixes MTw with the air at the rim, so the range is checked within it.
    result.assert_true(where=(toy.RADIUS < 0.85) & (toy.Z > -3))
    assert not result.map("MTsat")[:, :, :3].any()
    assert result.map("R1map")[toy.HEAD].all()
    assert result.json("R1map")["PointSpread"] == {"MTw": "a cropped k-space"}
    dataset.alter(
        "MTw", lambda data: data[:, ::2], affine + 9 * np.eye(4, k=1) * (np.arange(4) == 3)
    )
    weights = run_unregistered(dataset.root, "--overwrite").json("R1map")["DataWeight"]
    assert weights == {"PDw": 1, "T1w": 1, "MTw": pytest.approx((55 / 72) ** 2 / 4, rel=0.15)}


def test_one_slice(dataset):
    dataset.alter("sub-01", lambda data: data[:, :, 7])
    r1 = run(dataset.root, register=True).map("R1map")[..., 0]
    assert np.median(r1[toy.WHITE[..., 7]]) == pytest.approx(1.05, rel=0.03)


@pytest.mark.parametrize("background", [0, np.nan, -1, "cropped", "defaced"])
def test_missing_voxels_are_not_data(dataset, background):
    rng, where = np.random.default_rng(0), toy.HEAD
    if background == "cropped":
        dataset.alter("sub-01", lambda data: data[6:18, 7:19, 3:11])
    elif background == "defaced":
        dataset.alter("MPM", lambda data: data * (toy.Y < 6))
    else:
        dataset.alter(
            "MPM",
            lambda data: np.where(toy.HEAD & (rng.random(toy.SHAPE) > 0.03), data, background),
        )
    result = run(dataset.root)
    assert list(result.json("R1map")["Sigma"].values()) == pytest.approx([toy.SIGMA] * 3, rel=0.15)
    if background != "cropped":
        result.assert_true(where=where & (toy.Y < 6))
        assert not result.map("R1map")[toy.Y > 6 if background == "defaced" else ~toy.HEAD].any()


def flip_a_bit(path):
    raw = bytearray(path.read_bytes())
    raw[-6] ^= 1
    path.write_bytes(raw)


def dangle(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            lambda path: toy.save(path, np.ones(toy.SHAPE)[..., 1:]),
            "(24, 26, 13) against (24, 26, 14)",
        ),
        (lambda path: toy.save(path, np.ones(toy.SHAPE), affine=np.eye(4)), "another affine"),
        (lambda path: toy.save(path, np.ones((*toy.SHAPE, 2))), "3D magnitude"),
        (lambda path: toy.save(path, np.zeros(toy.SHAPE)), "nothing but zeros"),
        (lambda path: toy.save(path, -np.ones(toy.SHAPE)), "no positive voxel"),
        (lambda path: path.write_bytes(path.read_bytes()[:4000]), "truncated"),
        (
            lambda path: path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-8])),
            "truncated",
        ),
        (lambda path: path.write_bytes(gzip.compress(b"text" * 200)), "damaged"),
        (lambda path: path.write_bytes(b"/annex/objects/MD5E-s1--0.nii.gz"), "datalad get"),
        (lambda path: path.write_bytes(b""), "empty"),
        (flip_a_bit, "damaged"),
        (dangle, "datalad get"),
    ],
)
def test_damaged_images_are_refused(dataset, damage, words):
    damage(dataset.files("T1w_echo-2*nii")[0])
    result = run(dataset.root)
    result.assert_refused("T1w_echo-2", words)
    assert "fitting" not in result.text


@pytest.mark.parametrize(("side", "words"), [(30_000, "above the limit"), (700, "--mem-gb")])
def test_huge_headers_are_refused_under_a_memory_cap(dataset, side, words):
    header = nib.Nifti1Header()
    header.set_data_shape((side,) * 3)
    for path in dataset.files("MPM.nii"):
        path.write_bytes(gzip.compress(header.binaryblock + bytes(64)))
    result = subprocess.run(
        [*COMMAND, dataset.root, dataset.root.parent / "out", "participant", "--mem-gb", "8"],
        capture_output=True,
        text=True,
        timeout=60,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)),
    )
    assert result.returncode == 65
    assert words in result.stderr
