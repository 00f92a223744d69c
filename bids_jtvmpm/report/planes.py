"""Pictures of three orthogonal planes, in neurological orientation and true proportions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from scipy import ndimage

from ..geometry.grid import Grid
from ..geometry.orthogonal_planes import frame_planes
from ..geometry.volume import Volume

Planes = list[np.ndarray]
Colour = tuple[int, int, int]

_HEIGHT, _MAX_WIDTH, _GAP = 340, 1080, 6  # pixels
_SIDES = ("LR", "LR", "PA")  # of the axial, coronal and sagittal plane


@dataclass(frozen=True, eq=False)
class View:
    """Boxes of one voxel's thickness in a grid, each (2, 3): first indices, and past the last."""

    grid: Grid
    boxes: dict[int, np.ndarray]  # by the axis that is cut

    @classmethod
    def around(cls, region: np.ndarray, grid: Grid) -> "View":
        """Frame a region of the grid."""
        return cls(grid, frame_planes(Volume(region, grid), grid))

    def grids(self) -> list[Grid]:
        """Return the grid of each plane."""
        return [
            self.grid.regridded(tuple(b[1] - b[0]), b[0], np.ones(3)) for b in self.boxes.values()
        ]

    def cut(self, volume: np.ndarray) -> Planes:
        """Return the planes of a volume on the whole grid."""
        return [volume[tuple(map(slice, *box))] for box in self.boxes.values()]

    def enlarged(self, planes: Planes, smooth: bool = False) -> Planes:
        """Return 2D arrays of screen pixels, anterior or superior at the top."""
        sizes = [
            np.delete((box[1] - box[0]) * self.grid.spacing, axis)
            for axis, box in self.boxes.items()
        ]
        zoom = min(
            _HEIGHT / max(size[0] for size in sizes), _MAX_WIDTH / sum(size[1] for size in sizes)
        )
        how = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        return [
            np.asarray(
                Image.fromarray(np.ascontiguousarray(plane.squeeze(axis)[::-1], np.float32)).resize(
                    tuple(np.maximum(zoom * size[::-1], 1).astype(int)), how
                )
            )
            for plane, axis, size in zip(planes, self.boxes, sizes, strict=True)
        ]

    def outline(self, planes: Planes) -> Planes:
        """Return the border pixels of where planes exceed one half."""
        masks = [pixels > 0.5 for pixels in self.enlarged(planes, smooth=True)]
        return [
            mask & ~ndimage.binary_erosion(mask, iterations=2, border_value=1) for mask in masks
        ]

    def picture(
        self,
        planes: Planes,
        window: tuple[float, float],
        colours: str,
        lines: Sequence[tuple[Planes, Colour]] = (),
    ) -> Image.Image:
        """Draw planes side by side, with NaN in black, and ``lines`` of screen pixels over them."""
        panels = self.enlarged(planes)
        height = max(len(panel) for panel in panels)
        canvas = Image.new("RGB", (sum(panel.shape[1] + _GAP for panel in panels) - _GAP, height))
        draw, left = ImageDraw.Draw(canvas), 0
        for k, (axis, panel) in enumerate(zip(self.boxes, panels, strict=True)):
            rgb = colormaps[colours]((panel - window[0]) / (window[1] - window[0]), bytes=True)[
                ..., :3
            ]
            for pixels, colour in lines:
                rgb[pixels[k]] = colour
            canvas.paste(Image.fromarray(rgb), (left, (height - len(panel)) // 2))
            for x, side in zip((left + 11, left + panel.shape[1] - 11), _SIDES[axis], strict=True):
                draw.text(
                    (x, height // 2),
                    side,
                    "white",
                    anchor="mm",
                    font_size=20,
                    stroke_width=1,
                    stroke_fill="black",
                )
            left += panel.shape[1] + _GAP
        return canvas


def colour_stops(colours: str) -> list[str]:
    """Return a colour map as CSS colours."""
    return [
        "#" + bytes(rgba[:3]).hex()
        for rgba in colormaps[colours](np.linspace(0, 1, 12), bytes=True)
    ]
