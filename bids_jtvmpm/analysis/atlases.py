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
from ..findings import Finding
from ..geometry.volume import Volume
from ..images.reading import read_header
from ..quality import limits
from ..quality.fast_decay import fast_decay_findings
from . import pictures
from .atlas_regions import labels_on_tissue, weights_on_tissue
from .placing import Placer
from .regions import Region, Regions, labels_of, summarise, usable_regions
from .step import ANATOMY, TISSUE_STEP, Product, Step, registration_name
from .stored import Stored

_MOST_NAMED = 8  # regions in one finding
_NOTABLE_MISS = 0.3  # of a region; see limits.IN_CSF
_OUTLINE_VOXELS = 100  # across the grid, which suffice to tell what lies deep within the regions


class _Found(NamedTuple):
    """An atlas's regions on the grid of the maps, their names, and the shares that missed."""

    regions: Regions
    names: dict[int, str]
    missed: dict[int, float]


def atlas_step(atlas: Atlas, entities: Mapping[str, str], in_anatomy: bool = False) -> Step:
    """Return the step that gives an atlas's rows for the acquisition with these ``entities``.

    An atlas of the participant may lie ``in_anatomy``, and else lies in the world of the maps.
    """
    image = for_participant(atlas.image, entities)
    world = ANATOMY if in_anatomy else atlas.space.label if atlas.space else None
    tables = filter(None, [atlas.table or table_beside(image), atlas.unsided])
    needs = [TISSUE_STEP, *([registration_name(world)] if world else [])]
    order = Order(f"Atlas {atlas.title}", needs, files=[image, *tables])
    settings = {"atlas": [atlas.setting]} if atlas.setting else {}
    return Step(order, functools.partial(_make, atlas, image, world), settings)


def _make(atlas: Atlas, path: Path, world: str | None, stored: Stored, product: Product) -> None:
    placer = Placer(stored, read_header(path, volume=0), world, atlas.space)
    is_weighted = holds_probabilities(path)
    regions, names, missed = (_weighted if is_weighted else _labelled)(atlas, path, placer, stored)
    labels = labels_of(regions, stored.grid.shape)
    named = {label: names.get(label, str(label)) for label in sorted({*regions, *names} - {0})}
    if is_weighted:
        product.write(_weight_images(atlas.title, regions, named, stored))
    else:
        text = f"The regions of {atlas.title} on this head, as the regional table takes them."
        image, table = (stored.names.data(f"seg-{atlas.title}_dseg.{e}") for e in ("nii.gz", "tsv"))
        product.write([OutputImage(image, ready(labels), basic_sidecar(text))])
        write_tsv(product.folder / table, ("index", "name"), named.items())
    product.rows += summarise("atlas", regions, names, stored.maps, stored.pool, atlas.title)

    registration = stored.reported(registration_name(world))["Settings"] if world else {}
    if not labels.any():
        product.findings.append(_nowhere(atlas))
    product.findings += landing(atlas.title, named, missed, registration.get("normalisation"))
    product.findings += _fast_decay(labels, stored)
    product.gallery.add("Regions", pictures.atlas(stored, atlas.title, labels, product.gallery))


def _labelled(atlas: Atlas, path: Path, placer: Placer, stored: Stored) -> _Found:
    given = read_labels(path)
    names = region_names(atlas, path, np.unique(given.data[given.data > 0]).tolist())
    labels = placer.labels(given)
    missed: dict[int, float] = {}
    if fluid := placer.fluid:
        placed = fluid.with_data(labels)
        labels, missed = labels_on_tissue(given, placed, names, fluid.data, placer.template)
    return _Found(usable_regions(labels, stored.maps, stored.pool), names, missed)


def _weighted(atlas: Atlas, path: Path, placer: Placer, stored: Stored) -> _Found:
    count = read_header(path, volume=0).volumes
    names = region_names(atlas, path, range(1, count + 1))
    regions: Regions = {}
    missed: dict[int, float] = {}
    for label, given in enumerate(read_probabilities(path), 1):
        if not len((region := placer.weights(given)).voxels):
            continue
        if placer.fluid:
            name = names.get(label, atlas.title if count == 1 else "")
            region, share = weights_on_tissue(given, region, name, placer.fluid, placer.template)
            missed |= {} if share is None else {label: share}
        regions[label] = region.without_wild(stored.maps)
    return _Found(regions, names or ({1: atlas.title} if count == 1 else {}), missed)


def _weight_images(
    title: str, regions: Regions, names: Mapping[int, str], stored: Stored
) -> Iterator[OutputImage]:
    def spread(region: Region) -> np.ndarray:
        volume = np.zeros(stored.grid.shape, np.float32)
        volume.put(region.voxels, np.asarray(region.weights))
        return volume

    for label, region in regions.items():
        text = f"The weights of {names[label]} in {title}, as the regional table takes them."
        path = stored.names.data(f"seg-{title}_label-{label}_probseg.nii.gz")
        yield OutputImage(path, functools.partial(spread, region), basic_sidecar(text))


def _fast_decay(labels: np.ndarray, stored: Stored) -> Iterator[Finding]:
    """Warn of a decay that is too fast, if there is no brain in which the maps were judged."""
    if stored.brain is None and (too_fast := stored.mask(stored.names.fast_decay)) is not None:
        grid = stored.grid
        region = Volume(labels > 0, grid).thinned(grid.extent / _OUTLINE_VOXELS)
        if region.data.any():
            r2star = Volume(stored.maps["R2star"].values, grid)
            findings = fast_decay_findings(too_fast, r2star, region, is_tabulated=True)
            yield from (finding for finding in findings if finding.level == "warn")


def _nowhere(atlas: Atlas) -> Finding:
    return Finding(
        "warn",
        "regions_misplaced",
        f"No region of {atlas.title} lies in {'the brain' if atlas.space else 'the maps'}.",
        "The atlas is in another space than its name says.",
        "Name its space in the file's name, and run again.",
    )


def landing(
    title: str, names: Mapping[int, str], missed: Mapping[int, float], normalisation: str | None
) -> Iterator[Finding]:
    """Yield a finding about the regions that have ``missed`` their tissue."""
    worst_first = sorted(missed, key=lambda label: -missed[label])
    bad = [label for label in worst_first if missed[label] > _NOTABLE_MISS]
    if not bad:
        return
    named = [f"{names.get(label, label)} ({missed[label]:.0%})" for label in bad[:_MOST_NAMED]]
    more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
    remedy = "Look at them in the report, and leave out those that miss their structure."
    if normalisation == "affine":
        remedy = "Run again without --normalisation affine."
    yield Finding(
        limits.IN_CSF.level(100 * missed[bad[0]]) or "note",
        "regions_misplaced",
        f"Much of these regions of {title} fell into CSF: {', '.join(named)}{more}.",
        "The atlas does not follow this brain's atrophy, or is in another space. The CSF is left "
        "out of the table, but what remains may be only part of the structure.",
        remedy,
    )
