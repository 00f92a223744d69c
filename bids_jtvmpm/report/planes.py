"""Pictures of three orthogonal planes, in neurological orientation and true proportions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.masks import eroded
from ..geometry.orthogonal_planes import orthogonal_planes
from ..geometry.volume import Volume
from .colours import colour_map

Planes = list[np.ndarray]
Colour = tuple[int, int, int]

_HEIGHT, _MAX_WIDTH, _GAP = 340, 1080, 6  # pixels
_LETTER_SIZE, _LETTER_INSET = 20, 11  # pixels
_EDGE_PIXELS = 3  # the SD of the blur before edges are sought
_STEEP_PERCENTILE = 72  # of the slopes, above which an edge is drawn
_SIDES = ("LR", "LR", "PA")  # of the axial, coronal and sagittal plane


@dataclass(frozen=True, eq=False)
class View:
    """The planes on show: boxes of one voxel's thickness, by the axis that they cut."""

    boxes: dict[int, Box]

    @classmethod
    def around(cls, region: np.ndarray, grid: Grid) -> "View":
        """Frame a region of the grid."""
        return cls(orthogonal_planes(Volume(region, grid), grid))

    @classmethod
    def within(cls, limits: Sequence[Sequence[Any]], grid: Grid) -> "View":
        """Return the view that has these ``limits``."""
        return cls({axis: Box.between(first, end, grid) for axis, first, end in limits})

    def through(self, point: np.ndarray) -> "View":
        """Return the same frames, moved so that each plane holds a point in mm."""
        grid = next(iter(self.boxes.values())).whole
        at = grid.nearest(point)
        limits = self.limits()
        for axis, first, end in limits:
            first[axis], end[axis] = at[axis], at[axis] + 1
        return View.within(limits, grid)

    def limits(self) -> list[list[Any]]:
        """Return for each plane the axis that it cuts, its first indices and those past its end."""
        boxes = self.boxes.items()
        return [[axis, box.first.tolist(), (box.first + box.shape).tolist()] for axis, box in boxes]

    def grids(self) -> list[Grid]:
        """Return the grid of each plane."""
        return [box.grid for box in self.boxes.values()]

    def cut(self, volume: np.ndarray) -> Planes:
        """Return the planes of a volume on the whole grid."""
        return [volume[box.slices] for box in self.boxes.values()]

    def enlarged(self, planes: Planes, smooth: bool = False) -> Planes:
        """Return 2D arrays of screen pixels, anterior or superior at the top."""
        sizes = [np.delete(box.shape * box.grid.spacing, axis) for axis, box in self.boxes.items()]
        zoom = min(
            _HEIGHT / max(size[0] for size in sizes), _MAX_WIDTH / sum(size[1] for size in sizes)
        )
        how = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        enlarged = []
        for plane, axis, size in zip(planes, self.boxes, sizes, strict=True):
            upright = np.ascontiguousarray(plane.squeeze(axis)[::-1], np.float32)
            pixels = tuple(np.maximum(zoom * size[::-1], 1).astype(int))
            enlarged.append(np.asarray(Image.fromarray(upright).resize(pixels, how)))
        return enlarged

    def outline(self, planes: Planes) -> Planes:
        """Return the border pixels of where planes exceed one half."""
        masks = [pixels > 0.5 for pixels in self.enlarged(planes, smooth=True)]
        return [mask & ~eroded(mask, 2) for mask in masks]

    def edges(self, planes: Planes) -> Planes:
        """Return the zero crossings of the Laplacian where the image is steep."""
        found = []
        for pixels in self.enlarged(planes, smooth=True):
            pixels = pixels / (pixels.max() or 1)
            ridges = ndimage.gaussian_laplace(pixels, _EDGE_PIXELS) < 0
            slope = ndimage.gaussian_gradient_magnitude(pixels, _EDGE_PIXELS)
            crossings = ridges & ~ndimage.binary_erosion(ridges, np.ones((3, 3)), border_value=1)
            found.append(crossings & (slope > np.percentile(slope, _STEEP_PERCENTILE)))
        return found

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
            scaled = (panel - window[0]) / (window[1] - window[0])
            rgb = colour_map(colours)(scaled, bytes=True)[..., :3]
            for pixels, colour in lines:
                rgb[pixels[k]] = colour
            canvas.paste(Image.fromarray(rgb), (left, (height - len(panel)) // 2))
            ends = left + _LETTER_INSET, left + panel.shape[1] - _LETTER_INSET
            for x, side in zip(ends, _SIDES[axis], strict=True):
                draw.text(
                    (x, height // 2),
                    side,
                    "white",
                    anchor="mm",
                    font_size=_LETTER_SIZE,
                    stroke_width=1,
                    stroke_fill="black",
                )
            left += panel.shape[1] + _GAP
        return canvas
