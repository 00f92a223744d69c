"""The steps in a template's space: the registration, the maps, and the smoothed maps."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..anatomy.segmentation.head import beside
from ..anatomy.segmentation.tissues import STEPS
from ..anatomy.templates.normalisation import normalise
from ..anatomy.templates.references import read_template
from ..anatomy.templates.spaces import Space
from ..bids.json_files import JsonObject
from ..derivatives.analysis_record import AnalysisRecord, Order
from ..derivatives.output_images import OutputImage
from ..derivatives.sidecars import basic_sidecar, own_uri
from ..derivatives.stored_maps import MAP_BITS
from ..geometry.grid import Grid
from ..geometry.itk import resample
from ..geometry.volume import Volume
from ..optional_steps import NotApplicable
from . import pictures
from .placing import require_sides
from .smoothing import MIN_WEIGHT, Smoothed, smooth
from .step import TISSUE_STEP, Product, Step, registration_name
from .stored import Stored


def earlier_kind(record: AnalysisRecord, space: Space) -> str | None:
    """Return how an earlier command registered the maps to a template, if one did."""
    return record.steps.get(registration_name(space.label), {}).get("Options", {}).get("kind")


def registration_step(space: Space, kind: str) -> Step:
    """Return the step that finds the ``affine`` or ``nonlinear`` transforms to a template."""
    order = Order(registration_name(space.label), [TISSUE_STEP], {"kind": kind})
    return Step(order, functools.partial(_register, space, kind), {"normalisation": kind})


def _register(space: Space, kind: str, stored: Stored, product: Product) -> None:
    if not stored.is_segmented:
        raise NotApplicable("there are no tissues")
    require_sides(stored.header)
    found = normalise(stored.anatomy, read_template(space), kind, stored.threads)
    product.write_transform(stored.series, space.label, found.to_head)
    product.write_transform(space.label, stored.series, found.to_template)
    product.facts["Spaces"] = {space.label: found.method}
    product.gallery.add("Anatomy", pictures.template(stored, space.label, found, product.gallery))


def _fields(space: Space, stored: Stored) -> JsonObject:
    """Return the keys that all sidecars in a space share."""
    size = " x ".join(f"{h:g}" for h in space.header().grid.spacing[::-1])
    return {
        "SpatialReference": space.uri,
        **({"Resolution": f"{size} mm"} if space.resolution else {}),
        "Normalisation": stored.reported(registration_name(space.label))["Spaces"][space.label],
    }


def template_maps_step(space: Space) -> Step:
    """Return the step that writes the maps on a template's grid."""
    order = Order(f"Maps in {space.identifier}", [registration_name(space.label)])
    return Step(order, functools.partial(_resample, space), {"output_spaces": [space.identifier]})


def _in_template(volume: Volume, grid: Grid, to_head: Any) -> np.ndarray:
    """Interpolate once, without mixing in the zeros that mark missing values."""
    share = resample(volume.with_data((volume.data != 0).astype(np.float32)), grid, to_head, 1)
    total = resample(volume, grid, to_head, 1)
    return np.divide(total, share, np.zeros_like(total), where=share > 0.5)


def _resample(space: Space, stored: Stored, product: Product) -> None:
    to_head, like = stored.transform(stored.series, space.label), space.header()
    product.write(
        OutputImage(
            stored.names.map(name, space=space.entities),
            functools.partial(_in_template, Volume(one.values, stored.grid), like.grid, to_head),
            stored.sidecar(stored.names.map(name)) | _fields(space, stored),
            like,
        )
        for name, one in stored.maps.items()
    )


def smoothing_step(space: Space, fwhm: float) -> Step:
    """Return the step that smooths the unbiased maps within GM and WM, by ``fwhm`` mm."""
    name = f"Smoothing in {space.identifier}"
    order = Order(name, [registration_name(space.label)], {"fwhm": fwhm})
    return Step(order, functools.partial(_smooth, space, fwhm), {"smooth": fwhm})


def _smooth(space: Space, fwhm: float, stored: Stored, product: Product) -> None:
    to_head, grid = stored.transform(stored.series, space.label), space.header().grid
    lesions = stored.mask(stored.names.lesions)
    smoothed = smooth(
        {name: one for name, one in stored.maps.items() if name != "M0"},
        None if lesions is None else beside(lesions),
        stored.tissues(),
        stored.grid,
        Volume(read_template(space).mask.labels_on(grid), grid),
        to_head,
        fwhm,
        stored.pool,
    )
    product.write(_smoothed_images(smoothed, space, fwhm, stored))
    product.facts |= {"Smoothed": True, "SmoothingFWHM": {space.identifier: fwhm}}


def _smoothed_images(
    smoothed: Smoothed, space: Space, fwhm: float, stored: Stored
) -> Iterator[OutputImage]:
    names, like, fields = stored.names, space.header(), _fields(space, stored)
    for tissue, data in smoothed.modulated.items():
        text = f"Volume of {tissue} in the head per volume of the template. It is not smoothed."
        yield OutputImage(
            names.modulated(space.entities, tissue),
            functools.partial(smoothed.box.pasted, np.rint(data * STEPS) / STEPS),
            basic_sidecar(text, Sources=[own_uri(names.probability(tissue))]) | fields,
            like,
        )
    for (tissue, name), data in smoothed.maps.items():
        own = {
            "Description": f"Unbiased {name}, smoothed with weights of modulated {tissue}. 0 marks "
            f"voxels whose smoothed weight is below {MIN_WEIGHT}, or rests on under three voxels.",
            "SkullStripped": True,
            "SmoothingFWHM": fwhm,
        }
        yield OutputImage(
            names.smoothed(space.entities, tissue, name),
            functools.partial(smoothed.box.pasted, data),
            stored.sidecar(names.map(name)) | fields | own,
            like,
            bits=MAP_BITS,
        )
