"""The pictures of the tissues, the templates and the atlases."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from PIL.Image import Image

from ..anatomy.segmentation.head import Anatomy
from ..anatomy.templates.built_in import priors
from ..anatomy.templates.normalisation import Normalisation
from ..bids.json_files import JsonObject
from ..derivatives.stored_maps import MapValues
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.itk import resample
from ..geometry.volume import Volume
from ..report.gallery import BLUE, RED, STYLES, YELLOW, Backdrop, Gallery, grey_window
from ..report.mosaics import mosaic
from ..report.planes import Colour, Planes
from .stored import Stored

_WHITE_BORDER = 0.87  # of WM's level in a T1w template, which is halfway to GM's


def _outlined(
    backdrop: Backdrop, image: np.ndarray, parts: Sequence[tuple[Planes, Colour]]
) -> Image:
    """Draw an image's tissue in grey, under the borders of where ``parts`` exceed one half."""
    view = backdrop.view
    planes = view.cut(image)
    lines = [(view.outline(part), colour) for part, colour in parts]
    window = grey_window(planes, backdrop.inside)
    return view.picture(backdrop.in_tissue(planes), window, "gray", lines)


def _white_and_brain(
    backdrop: Backdrop, volumes: Sequence[Volume], place: Callable[[Volume, Grid], np.ndarray]
) -> list[tuple[Planes, Colour]]:
    """Return a template's white matter and its brain on the planes, each with its colour."""
    planes = ([place(volume, grid) for grid in backdrop.view.grids()] for volume in volumes)
    return list(zip(planes, (BLUE, RED), strict=True))


def _mosaic(
    stored: Stored, name: str, labels: np.ndarray, shown: np.ndarray, brain: np.ndarray | None
) -> Image:
    """Draw a map under ``labels``, at the heights of what is to be ``shown``."""
    image, backdrop = Volume(stored.fitted[name].values, stored.grid), stored.backdrop(brain)
    _, top = grey_window(backdrop.view.cut(image.data), backdrop.inside)
    frame = Box.around(shown if brain is None else shown | brain, stored.grid)
    return mosaic(image, labels, frame, Box.around(shown, stored.grid).slices[0], top)


def draw_tissues(
    stored: Stored,
    maps: Mapping[str, MapValues],
    brain: np.ndarray | None,
    anatomy: Anatomy | None,
    gallery: Gallery,
) -> None:
    """Add the pictures of PD, of the mask with its tissues, and of the lesions."""
    if brain is None:
        return
    backdrop = stored.backdrop(brain)
    if "PD" in maps:
        gallery.add("Maps", _pd(backdrop, maps["PD"].values, gallery))
    image = maps[anatomy.source].values if anatomy else stored.intercept.data
    gallery.add("Anatomy", _tissues(backdrop, image, anatomy, gallery))
    if anatomy:
        gallery.add("Regions", _whole_brain(stored, anatomy, gallery))


def _pd(backdrop: Backdrop, pd: np.ndarray, gallery: Gallery) -> Iterator[JsonObject]:
    yield gallery.map_figure(backdrop, "PD", pd)


def _tissues(
    backdrop: Backdrop, image: np.ndarray, anatomy: Anatomy | None, gallery: Gallery
) -> Iterator[JsonObject]:
    parts, caption = [(backdrop.inside, RED)], "Red: brain mask."
    if anatomy:
        fluid, white = (backdrop.view.cut(anatomy.tissues.pure(one, 0.5)) for one in ("CSF", "WM"))
        parts = [(fluid, YELLOW), (white, BLUE), *parts]
        caption += " Blue: white matter. Yellow: CSF."
    picture = _outlined(backdrop, image, parts)
    yield {
        "Title": "Mask and tissues",
        "File": gallery.save(picture, "tissues"),
        "Caption": caption,
    }
    if anatomy:
        to_template = np.linalg.inv(anatomy.placement.matrix)
        parts = _white_and_brain(
            backdrop,
            (priors().white, priors().brain),
            lambda prior, grid: prior.resampled(grid, to_template),
        )
        yield {
            "Title": "Priors of the segmentation",
            "File": gallery.save(_outlined(backdrop, image, parts), "template"),
            "Caption": "Brain and white matter of the built-in template, placed affinely. They "
            "need to fit only roughly.",
        }


def _whole_brain(stored: Stored, anatomy: Anatomy, gallery: Gallery) -> Iterator[JsonObject]:
    brain, lesions = anatomy.tissues.brain, anatomy.lesions
    labels = np.zeros_like(brain) if lesions is None else lesions
    yield {
        "Title": f"{STYLES[anatomy.source][0]} through the whole brain",
        "File": gallery.save(_mosaic(stored, anatomy.source, labels, brain, brain), "mosaic"),
        "Caption": "From the bottom up." + ("" if lesions is None else " Red: lesions."),
    }


def template(
    stored: Stored, label: str, normalisation: Normalisation, gallery: Gallery
) -> Iterator[JsonObject]:
    """Yield the picture of a template's outlines on the head, after its whole transform."""
    backdrop, own = stored.backdrop(stored.brain), normalisation.template
    white = own.image.with_data(own.image.data / np.float32(2 * _WHITE_BORDER * own.white_level))
    parts = _white_and_brain(
        backdrop,
        (white, own.mask),
        lambda part, grid: resample(part, grid, normalisation.to_template, 1),
    )
    picture = _outlined(backdrop, stored.fitted[stored.clearest].values, parts)
    yield {
        "Title": label,
        "File": gallery.save(picture, f"space{label}".replace("+", "")),
        "Caption": f"Brain and white matter of the template, after {normalisation.method}.",
    }


def atlas(stored: Stored, title: str, labels: np.ndarray, gallery: Gallery) -> Iterator[JsonObject]:
    """Yield the picture of an atlas's regions, if any lies on the maps."""
    if labels.any():
        picture = _mosaic(stored, stored.clearest, labels, labels > 0, stored.brain)
        yield {
            "Title": f"Regions of {title}",
            "File": gallery.save(picture, f"seg{title}"),
            "Caption": f"On {STYLES[stored.clearest][0]}, as the regional table takes them.",
        }
