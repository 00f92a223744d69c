"""Objects that are no healthy head, written as BIDS datasets with their true regions.

They are made with NumPy alone, for the tests and for ``benchmarks/objects.py``.
"""

import json
from dataclasses import dataclass, field

import numpy as np

from tests import toy

TIMES = 0.0023 * np.arange(1, 9)
# By name: flip angle, MT pulse, echo times.
MPM = {
    "acq-PDw_echo-{}_flip-1_mt-off_MPM": (6, False, TIMES),
    "acq-T1w_echo-{}_flip-2_mt-off_MPM": (21, False, TIMES),
    "acq-MTw_echo-{}_flip-1_mt-on_MPM": (6, True, TIMES[:6]),
}
TWO_ANGLES = dict(list(MPM.items())[:2])
AIR = (0, 1, 1, 0)
COLUMNS = {"R1": 1, "R2star": 2, "MTsat": 3}


def megre(flip):
    return {"echo-{}_MEGRE": (flip, False, TIMES)}


def coordinates(shape, voxel):
    """Return x, y and z in mm from the centre."""
    return (np.indices(shape) - (np.reshape(shape, (3, 1, 1, 1)) - 1) / 2) * voxel


def ring(x, y, count, radius):
    """Yield the distance in the plane from each of some points on a circle."""
    for angle in 2 * np.pi * np.arange(count) / count:
        yield np.hypot(x - radius * np.cos(angle), y - radius * np.sin(angle))


@dataclass
class Scene:
    """``tissues[label]`` is M0, R1, R2* and MTsat. ``blur`` acts on each noise-free echo."""

    labels: np.ndarray
    tissues: list
    voxel: float
    sigma: object
    protocol: dict = field(default_factory=lambda: MPM)
    channels: int = 1
    tr: float = 0.025
    tesla: int = 3
    b1: object = 1.0
    b1_noise: float = 0.0
    texture: float = 0.0
    blur: object = np.asarray

    def echo(self, flip, mt, time, texture):
        m0, r1, r2star, mtsat = np.moveaxis(np.array(self.tissues, float)[self.labels], -1, 0)
        angle, e1 = np.deg2rad(flip) * self.b1, np.exp(-self.tr * r1)
        kept = 1 - mt * mtsat / 100 * self.b1**2 * (1 - 0.4 * self.b1) / 0.6
        steady = np.sin(angle) * (1 - e1) / (1 - kept * np.cos(angle) * e1)
        return self.blur(texture * m0 * steady * np.exp(-time * r2star))

    def write(self, folder, seed=0):
        """Write ``raw`` and ``labels.nii`` into a folder, and return the dataset."""
        rng, dataset = np.random.default_rng(seed), toy.Dataset(folder / "raw")
        affine = np.diag([self.voxel] * 3 + [1.0])
        affine[:3, 3] = -(np.array(self.labels.shape) - 1) / 2 * self.voxel
        texture = rng.normal(1, self.texture, self.labels.shape)
        for name, (flip, mt, times) in self.protocol.items():
            sidecar = {"FlipAngle": flip, "MTState": mt, "RepetitionTimeExcitation": self.tr}
            sidecar["MagneticFieldStrength"] = self.tesla
            for echo, time in enumerate(times, 1):
                snr = self.echo(flip, mt, time, texture) / self.sigma
                image = self.sigma * np.sqrt(rng.noncentral_chisquare(2 * self.channels, snr**2))
                path = dataset.root / f"sub-01/anat/sub-01_{name.format(echo)}.nii"
                toy.save(path, image, sidecar | {"EchoTime": float(time)}, affine)
        if len(self.protocol) > 1:
            b1 = 100 * self.b1 * rng.normal(1, self.b1_noise, self.labels.shape)
            path = dataset.root / "sub-01/fmap/sub-01_TB1map.nii"
            toy.save(path, b1, {"Units": "percent"}, affine)
        toy.save(folder / "labels.nii", self.labels, None, affine, np.int16)
        (folder / "tissues.json").write_text(json.dumps(self.tissues))
        return dataset

    def errors(self, rows, name, column="unbiased_mean"):
        """Return, by label, the relative error of a map's rows in the atlas's table."""
        rows = [row for row in rows if (row["kind"], row["map"]) == ("atlas", name)]
        truths = {
            int(row["region"]): self.tissues[int(row["region"])][COLUMNS[name]] for row in rows
        }
        return {
            label: float(row[column].replace("n/a", "nan")) / truth - 1
            for row, (label, truth) in zip(rows, truths.items(), strict=True)
            if truth
        }


def bleeds(rates=(120, 250, 420), snr=24):
    """Balls of 9 voxels with a fast decay, in a block of tissue at 7 T."""
    x, y, z = coordinates((56, 56, 24), 1.0)
    labels = np.int16(np.hypot(x, y) < 25)
    for label, distance in enumerate(ring(x, y, len(rates), 12), 2):
        labels[np.hypot(distance, z) < 4.5] = label
    tissues = [AIR, *((7000, 0.8, rate, 0) for rate in (35, *rates))]
    return Scene(labels, tissues, 1.0, 570 / snr, megre(6), tesla=7)


def _noisier_centre(distance, sigma):
    """Return σ as a prescan normalisation leaves it."""
    return sigma * (1 + 0.8 * np.exp(-(distance**2) / 2))


def tubes_in_water():
    """Doped tubes in a tank that fills the view, with one echo at each of two flip angles."""
    x, y, _ = coordinates((60, 60, 16), 1.5)
    labels, rates = np.ones(x.shape, int), (0.9, 1.4, 2.2, 3.5, 5)
    for label, distance in enumerate(ring(x, y, len(rates), 21), 2):
        labels[distance < 11] = label
    tissues = [AIR, (9000, 0.3, 2, 0), *((9000, rate, 12, 0) for rate in rates)]
    protocol = {f"flip-{k}_VFA": (flip, False, [0.002]) for k, flip in enumerate((11, 24), 1)}
    sigma = _noisier_centre(np.hypot(x, y) / 28, 9)
    return Scene(labels, tissues, 1.5, sigma, protocol, tr=0.008)


def specimen(around=None, protocol=None, channels=1, sigma=None):
    """Fixed grey and white matter in a buffer that fills the view, or in whatever is ``around``."""
    x, y, z = coordinates((52, 52, 40), 0.5)
    radius = np.sqrt((x / 10) ** 2 + (y / 9) ** 2 + (z / 7.5) ** 2)
    labels = np.where(radius < 1, 2 + (x + np.sin(y) > 0), 1)
    tissues = [AIR, around or (10000, 0.3, 1.5, 0), (8000, 2, 28, 1), (7000, 2.8, 45, 2)]
    sigma = sigma or _noisier_centre(radius / 0.7, 26)
    return Scene(labels, tissues, 0.5, sigma, protocol or megre(30), channels, texture=0.02)


def ringing(echo, kept=0.8):
    """Crop k-space within the slices, as a scanner does."""
    near = [np.abs(np.fft.fftfreq(size)) < kept / 2 for size in echo.shape[:2]]
    return np.abs(np.fft.ifftn(np.fft.fftn(echo) * np.outer(*near)[..., None]))


def still_tubes():
    """Tubes of very different relaxation in a bottle of water. Nothing changes along them."""
    x, y, _ = coordinates((72, 72, 24), 1.5)
    labels = np.int16(np.hypot(x, y) < 48)
    inside = ((0.6, 14), (1.1, 28), (1.7, 48), (2.2, 66), (2.9, 90))
    for label, distance in enumerate(ring(x, y, len(inside), 28), 2):
        labels[distance < 10] = label
    tissues = [AIR, (9000, 0.33, 2.5, 0), *((9000, *rates, 0) for rates in inside)]
    return Scene(labels, tissues, 1.5, 9, TWO_ANGLES, blur=ringing)
