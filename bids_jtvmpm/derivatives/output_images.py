"""The images that an acquisition gives, each with its sidecar."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..bids.json_files import JsonObject
from ..images.reading import Header
from ..images.writing import write_image
from .files import write_json
from .names import sidecar_of


class OutputImage(NamedTuple):
    """``make`` computes the voxels when their turn comes, so that few are in memory at once.

    Floats keep ``bits`` of their 23 bits of mantissa, or all if None. The others hold only noise,
    which does not compress; 12 leave a relative error of at most 1.2e-4.
    """

    path: Path
    make: Callable[[], np.ndarray]
    sidecar: JsonObject
    like: Header | None = None
    bits: int | None = None


def ready(data: np.ndarray) -> Callable[[], np.ndarray]:
    """Return ``make`` for voxels that exist already."""
    return lambda: data


def write_images(
    images: Sequence[OutputImage], folder: Path, native: Header, reference: str, threads: int
) -> None:
    """Write images under ``folder``; those with no header of their own lie on ``native``.

    ``reference`` is the URI of the image that gives their world, unless their sidecar has one.
    """

    def write(image: OutputImage) -> None:
        write_image(folder / image.path, image.make(), image.like or native, image.bits)
        world = {"SpatialReference": image.sidecar.get("SpatialReference", reference)}
        write_json(folder / sidecar_of(image.path), image.sidecar | world)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(write, images))
