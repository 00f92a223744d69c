"""A head: the built-in template's brain, warped at random, in a skull, a scalp and a neck."""

import numpy as np
from scipy import ndimage

from ..anatomy.templates.built_in import priors
from ..geometry.grid import Grid, transform_points
from ..geometry.volume import Volume

CENTRE_MM = np.array([0.0, -17.0, 0.0])
PARAMETERS = ("PD", "R1", "R2star", "MTsat")
_TISSUES = {
    "GM": (81, 0.63, 16, 0.88),
    "WM": (69, 1.05, 21, 1.7),
    "CSF": (100, 0.25, 2, 0.02),
    "lesion": (79, 0.72, 14, 0.9),
    "vein": (82, 0.65, 55, 0.7),
    "bone": (4, 1.0, 110, 0.3),
    "muscle": (72, 0.75, 38, 1.3),
    "fat": (85, 2.2, 50, 0.2),
}
_WARP_MM = 1.5


class Head:
    """The true maps as functions of position, so that a moved head is sampled, not resliced."""

    def __init__(self, rng: np.random.Generator) -> None:
        template = priors(1.0)
        self._grey, self._white, self._brain = template.grey, template.white, template.brain
        coarse = priors().brain
        outside = np.pad(coarse.data < 0.5, 12, constant_values=True)
        grid = coarse.grid.regridded(outside.shape, np.full(3, -12), np.ones(3))
        self._distance = Volume(
            ndimage.distance_transform_edt(outside, grid.spacing), grid
        ).smoothed(5)
        self._size = rng.uniform(0.9, 0.96, 3)
        self._waves = rng.normal(0, 1 / 25, (3, 3)), rng.uniform(0, 2 * np.pi, 3)
        self._variation = rng.normal(1, 0.015, len(PARAMETERS))
        deep = self._white.with_data(self._white.data > 0.98).points()
        self._lesions = deep[rng.choice(len(deep), 14)]
        self._veins = self._white.with_data(np.zeros_like(self._white.data))
        for start in deep[rng.choice(len(deep), 80)]:
            path = start + np.outer(np.linspace(-7, 7, 80), rng.normal(size=3))
            indices = np.rint(transform_points(np.linalg.inv(self._veins.grid.affine), path))
            self._veins.data[
                tuple(indices.clip(0, np.array(self._veins.grid.shape) - 1).astype(int).T)
            ] = 1

    def tissues(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the share of each tissue at (N, 3) positions in mm."""
        own = (points - CENTRE_MM) / self._size + CENTRE_MM
        own = own + _WARP_MM * np.sin(own @ self._waves[0] + self._waves[1])

        def at(volume: Volume, beyond: float = 0.0) -> np.ndarray:
            indices = transform_points(np.linalg.inv(volume.grid.affine), own).T
            return ndimage.map_coordinates(volume.data, indices, order=1, cval=beyond)

        brain, distance = at(self._brain), at(self._distance, 99)
        grey, white = at(self._grey), at(self._white)
        # The template is an average; cubing its probabilities gives edges like one person's.
        sharp = np.stack([grey, white, (1 - grey - white).clip(0)]) ** 3
        grey, white, fluid = brain * sharp / sharp.sum(0)
        lesion = np.zeros(len(own), np.float32)
        for k, centre in enumerate(self._lesions):
            lesion = np.maximum(
                lesion, (3.5 + k % 3 - np.linalg.norm(own - centre, axis=1)).clip(0, 1)
            )
        vein = at(self._veins) * brain
        neck = ((1 - np.hypot(own[:, 0] / 55, (own[:, 1] + 25) / 60)) * 50).clip(0, 1) * (
            own[:, 2] < -20
        )
        skull, muscle, skin = ((limit - distance).clip(0, 1) for limit in (7, 10, 14))
        rest = 1 - vein
        return {
            "GM": rest * grey,
            "WM": rest * white * (1 - lesion),
            "CSF": rest * fluid,
            "lesion": rest * white * lesion,
            "vein": vein,
            "bone": (skull - brain).clip(0),
            "muscle": muscle - skull + neck * (1 - skin),
            "fat": skin - muscle,
        }

    def maps(self, tissues: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return PD and MT saturation in percent, and R1 and R2* in 1/s."""
        shares = np.stack([tissues[name] for name in _TISSUES], dtype=np.float32)
        values = np.array(list(_TISSUES.values())) * [1, *self._variation[1:]]
        density = values[:, 0] @ shares
        rates = (values[:, 1:] * values[:, :1]).T @ shares / np.maximum(density, 1e-6)
        return dict(zip(PARAMETERS, (density, rates[0].clip(0.1), *rates[1:]), strict=True))


def positions(grid: Grid) -> np.ndarray:
    """Return the (N, 3) positions of all voxels, in mm."""
    return transform_points(grid.affine, np.indices(grid.shape, np.float32).reshape(3, -1).T)
