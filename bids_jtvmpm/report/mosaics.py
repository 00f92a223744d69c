"""Axial slices through the whole brain, under the outlines of its lesions or an atlas's regions."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from ..geometry.box import Box
from ..geometry.volume import Volume
from .colours import colour_map

_ROWS, _COLUMNS = 3, 6
_TILE_WIDTH = 180  # pixels
_LETTER_SIZE = 16  # pixels
_FILL = 0.2  # the opacity of a region's colour within its outline
_GOLDEN = 0.618  # of the colour circle from label to label, so that neighbours differ


def _tile(plane: np.ndarray, pixels: tuple[int, int], how: Image.Resampling) -> np.ndarray:
    """Return a (Y, X) plane in screen pixels, anterior at the top."""
    upright = np.ascontiguousarray(plane[::-1], np.float32)
    return np.asarray(Image.fromarray(upright).resize(pixels, how))


def _painted(grey: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return (H, W, 3) bytes of an image from 0 to 1, under its labels. Label 1 is red."""
    colours = colour_map("hsv")((labels - 1) * _GOLDEN % 1)[..., :3]
    border = labels != ndimage.minimum_filter(labels, 2)
    border |= labels != ndimage.maximum_filter(labels, 2)
    opacity = ((labels > 0) * np.where(border, 1, _FILL))[..., None]
    return (255 * (opacity * colours + (1 - opacity) * grey.clip(0, 1)[..., None])).astype(np.uint8)


def mosaic(
    image: Volume, labels: np.ndarray, frame: Box, heights: slice, top: float
) -> Image.Image:
    """Draw evenly spaced slices among the ``heights``, cut to a frame, from black at 0 to ``top``.

    ``labels`` lie on the image's grid, and 0 is no region.
    """
    _, height_mm, width_mm = frame.shape * image.grid.spacing
    pixels = _TILE_WIDTH, round(_TILE_WIDTH * height_mm / width_mm)
    canvas = Image.new("RGB", (_COLUMNS * pixels[0], _ROWS * pixels[1]))
    steps = (np.arange(_ROWS * _COLUMNS) + 0.5) / (_ROWS * _COLUMNS)
    for k, z in enumerate((heights.start + steps * (heights.stop - heights.start)).astype(int)):
        where = (z, *frame.slices[1:])
        grey = _tile(image.data[where] / top, pixels, Image.Resampling.BILINEAR)
        tile = _painted(grey, _tile(labels[where], pixels, Image.Resampling.NEAREST))
        canvas.paste(Image.fromarray(tile), (k % _COLUMNS * pixels[0], k // _COLUMNS * pixels[1]))
    for side, x, anchor in (("L", 2, "la"), ("R", pixels[0] - 2, "ra")):
        ImageDraw.Draw(canvas).text((x, 2), side, "white", anchor=anchor, font_size=_LETTER_SIZE)
    return canvas
