"""A tiny BIDS dataset with known maps, made with NumPy and nibabel alone."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

SHAPE, SIGMA, SPACING = (24, 26, 14), 8.0, 0.0025
AFFINE = np.array([[2.0, 0, 0, -23], [0, 2, 0, -25], [0, 0, 2, -13], [0, 0, 0, 1]])
X, Y, Z = np.indices(SHAPE) - (np.array(SHAPE)[:, None, None, None] - 1) / 2
RADIUS = np.sqrt((X / 9.5) ** 2 + (Y / 10.5) ** 2 + (Z / 9) ** 2)
HEAD, WHITE = RADIUS < 1, np.hypot(X - 2, Y + 1) + abs(Z) / 2 < 5.5
R1, R2STAR, DELTA = (np.where(WHITE, *pair) for pair in ((1.05, 0.6), (22.0, 15.0), (0.017, 0.009)))
AMPLITUDE = np.where(WHITE, 7000, 8200) * HEAD
B1 = 1.12 - 0.2 * np.minimum(RADIUS, 1.3) ** 2
# A reorientation by hand: 15° about the first axis, and a shift.
TURN = np.eye(4)
TURN[1:3, 1:] = [[np.cos(0.26), -np.sin(0.26), -10], [np.sin(0.26), np.cos(0.26), 12]]
# By name: flip angle, TR, MT pulse, echo times.
PROTOCOL = {
    "acq-PDw_echo-{}_flip-1_mt-off_MPM": (6, 0.025, False, SPACING * np.arange(1, 7)),
    "acq-T1w_echo-{}_flip-2_mt-off_MPM": (21, 0.025, False, SPACING * np.arange(1, 7)),
    "acq-MTw_echo-{}_flip-1_mt-on_MPM": (6, 0.025, True, SPACING * np.arange(1, 5)),
}


def intercept(flip, tr, mt, b1=B1):
    angle, e1 = np.deg2rad(flip) * b1, np.exp(-tr * R1)
    delta = mt * DELTA * b1**2 * (1 - 0.4 * b1) / 0.6
    return AMPLITUDE * np.sin(angle) * (1 - e1) / (1 - (1 - delta) * np.cos(angle) * e1)


def sidecar_of(image):
    return image.with_name(image.name.split(".")[0] + ".json")


def save(path, data, sidecar=None, affine=AFFINE, dtype=np.float32):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(data, dtype), affine)
    image.set_qform(affine, 1)
    image.to_filename(path)
    if sidecar is not None:
        sidecar_of(path).write_text(json.dumps(sidecar))


class Dataset:
    """Files are picked by a glob on their names."""

    def __init__(self, root):
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        description = {"Name": "toy", "BIDSVersion": "1.10.0"}
        (self.root / "dataset_description.json").write_text(json.dumps(description))

    def add(self, prefix="sub-01", protocol=PROTOCOL, b1=True, sigma=SIGMA, gain=(1,) * 9, seed=0):
        rng, folder = np.random.default_rng(seed), self.root / prefix.replace("_", "/")
        for k, (name, (flip, tr, mt, times)) in enumerate(protocol.items()):
            for echo, time in enumerate(times, 1):
                noise = sigma * rng.standard_normal((2, *SHAPE))
                signal = gain[k] * intercept(flip, tr, mt) * np.exp(-time * R2STAR)
                sidecar = {
                    "EchoTime": float(time),
                    "FlipAngle": flip,
                    "MTState": mt,
                    "RepetitionTimeExcitation": tr,
                    "MagneticFieldStrength": 3,
                }
                path = folder / "anat" / f"{prefix}_{name.format(echo)}.nii.gz"
                save(path, np.rint(np.hypot(signal + noise[0], noise[1])), sidecar)
        if b1:
            save(folder / "fmap" / f"{prefix}_TB1map.nii.gz", 100 * B1, {})
        return self

    def field(self, name, data, **sidecar):
        save(self.root / "sub-01" / "fmap" / f"sub-01_{name}.nii.gz", data, sidecar)

    def files(self, pattern):
        found = sorted(path for path in self.root.rglob(f"*{pattern}*") if not path.is_dir())
        assert found, pattern
        return found

    def remove(self, pattern):
        for path in self.files(pattern):
            path.unlink()

    def rename(self, old, new):
        for path in self.files(old):
            path.rename(path.with_name(path.name.replace(old, new)))

    def edit(self, pattern, change=dict, **values):
        """Rewrite sidecars; a value of None removes its key."""
        for path in self.files(f"{pattern}*.json"):
            content = change(json.loads(path.read_text())) | values
            path.write_text(json.dumps({k: v for k, v in content.items() if v is not None}))
        return self

    def alter(self, pattern, change=np.asarray, affine=None, dtype=np.float32):
        for path in self.files(f"{pattern}*.nii"):
            image = nib.load(path)
            data = change(image.get_fdata())
            save(path, data, None, image.affine if affine is None else affine, dtype)

    def reimage(self, pattern, change):
        for path in self.files(f"{pattern}*.nii"):
            image = nib.load(path)
            change(nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)).to_filename(
                path
            )

    def reorient(self, pattern, turn, code=2):
        """Turn images in their sform alone, as SPM does."""

        def turned(image):
            image.set_qform(image.affine, 1)
            image.set_sform(turn @ image.affine, code)
            return image

        self.reimage(pattern, turned)

    def option_file(self, content, name="options.json"):
        path = self.root.parent / name
        path.write_text(json.dumps(content))
        return path
