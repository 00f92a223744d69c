"""The step for one atlas: place its regions, tabulate them, and judge where they lie."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..anatomy.templates.label_names import table_beside
from ..anatomy.templates.probabilities import holds_probabilities, read_probabilities
from ..anatomy.templates.references import read_labels, region_names
from ..anatomy.templates.spaces import Atlas
from ..bids.names import for_participant
from ..derivatives.analysis_record import Order
from ..derivatives.files import write_tsv
from ..derivatives.output_images import OutputImage, ready
from ..derivatives.sidecars import basic_sidecar
from ..images.reading import read_header
from . import atlas_checks as checks
from . import pictures
from .atlas_regions import is_named_fluid, labels_on_tissue, weights_on_tissue
from .placing import Placer
from .regions import Region, Regions, labels_of, summarise, usable_regions
from .step import ANATOMY, TISSUE_STEP, Product, Step, registration_name
from .stored import Stored


class Found(NamedTuple):
    """An atlas's regions on the grid of the maps, their names, and the shares that missed."""

    regions: Regions
    names: dict[int, str]
    missed: dict[int, float]


def atlas_step(atlas: Atlas, entities: Mapping[str, str], in_anatomy: bool = False) -> Step:
    """Return the step that gives an atlas's rows for the acquisition with these ``entities``.

    An atlas of the participant may lie ``in_anatomy``, and else lies in the world of the maps.
    """
    image = for_participant(atlas.image, entities)
    world = atlas.space.label if atlas.space else None
    if in_anatomy:
        world = ANATOMY
    tables = filter(None, [atlas.table or table_beside(image), atlas.unsided])
    needs = [TISSUE_STEP, *([registration_name(world)] if world else [])]
    order = Order(f"Atlas {atlas.title}", needs, files=[image, *tables])
    settings = {"atlas": [atlas.setting]} if atlas.setting else {}
    return Step(order, functools.partial(_make, atlas, image, world), settings)


def _make(atlas: Atlas, path: Path, world: str | None, stored: Stored, product: Product) -> None:
    placer = Placer(stored, read_header(path, volume=0), world, atlas.space)
    found = (_weighted if holds_probabilities(path) else _labelled)(atlas, path, placer, stored)
    labels = report_regions(atlas.title, found, stored, product)
    regions, names, missed = found
    registration = stored.reported(registration_name(world))["Settings"] if world else {}
    if not labels.any():
        product.findings.append(checks.nowhere(atlas))
    if world is None:
        product.findings += checks.off_white_matter(atlas.title, regions, names, stored)
    product.findings += checks.landing(
        atlas.title, names, missed, registration.get("normalisation")
    )
    product.findings += checks.fast_decay(labels, stored)
    product.findings += checks.pd_outside_brain(atlas.title, regions, stored)


def report_regions(title: str, found: Found, stored: Stored, product: Product) -> np.ndarray:
    """Write, tabulate and draw an atlas's regions, and return them as a label image."""
    regions, names, _ = found
    labels = labels_of(regions, stored.grid.shape)
    named = {label: names.get(label, str(label)) for label in sorted({*regions, *names} - {0})}
    if any(region.weights is not None for region in regions.values()):
        product.write(_weight_images(title, regions, named, stored))
    else:
        text = f"The regions of {title} on this head, as the regional table takes them."
        image, table = (stored.names.image(f"seg-{title}_dseg.{end}") for end in ("nii.gz", "tsv"))
        product.write([OutputImage(image, ready(labels), basic_sidecar(text))])
        write_tsv(product.folder / table, ("index", "name"), named.items())
    for measured in stored.measurements(stored.maps):
        rows = summarise("atlas", regions, names, measured.maps, stored.pool, title)
        product.rows += measured.of_visit(rows, measured.volumes(regions, stored.grid.voxel_ml))
    product.gallery.add("Regions", pictures.atlas(stored, title, labels, product.gallery))
    return labels


def _labelled(atlas: Atlas, path: Path, placer: Placer, stored: Stored) -> Found:
    given = read_labels(path)
    names = region_names(atlas, path, np.unique(given.data[given.data > 0]).tolist())
    labels = placer.labels(given)
    missed: dict[int, float] = {}
    if fluid := placer.fluid:
        placed = fluid.with_data(labels)
        labels, missed = labels_on_tissue(given, placed, names, fluid.data, placer.template)
    return Found(usable_regions(labels, stored.maps, stored.pool), names, missed)


def _weighted(atlas: Atlas, path: Path, placer: Placer, stored: Stored) -> Found:
    count = read_header(path, volume=0).volumes
    names = region_names(atlas, path, range(1, count + 1))
    regions: Regions = {}
    missed: dict[int, float] = {}
    for label, given in enumerate(read_probabilities(path), 1):
        if not len((region := placer.weights(given)).voxels):
            continue
        if placer.fluid:
            name = names.get(label, atlas.title if is_named_fluid(atlas.title) else "")
            region, share = weights_on_tissue(given, region, name, placer.fluid, placer.template)
            missed |= {} if share is None else {label: share}
        regions[label] = region.without_wild(stored.maps)
    return Found(regions, names or ({1: atlas.title} if count == 1 else {}), missed)


def _weight_images(
    title: str, regions: Regions, names: Mapping[int, str], stored: Stored
) -> Iterator[OutputImage]:
    def spread(region: Region) -> np.ndarray:
        volume = np.zeros(stored.grid.shape, np.float32)
        volume.put(region.voxels, np.asarray(region.weights))
        return volume

    for label, region in regions.items():
        text = f"The weights of {names[label]} in {title}, as the regional table takes them."
        path = stored.names.image(f"seg-{title}_label-{label}_probseg.nii.gz")
        yield OutputImage(path, functools.partial(spread, region), basic_sidecar(text))
