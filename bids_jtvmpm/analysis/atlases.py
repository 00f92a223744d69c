"""The step for one atlas: place its regions, tabulate them, and judge where they lie."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np

from ..anatomy.templates.label_names import table_beside
from ..anatomy.templates.references import Labels, read_labels, read_template
from ..anatomy.templates.spaces import Atlas
from ..bids.names import for_participant
from ..derivatives.analysis_record import Order
from ..derivatives.files import write_tsv
from ..derivatives.output_images import OutputImage, ready
from ..derivatives.sidecars import basic_sidecar
from ..findings import Finding
from ..geometry.itk import resample
from ..geometry.volume import Volume
from ..quality import limits
from ..quality.fast_decay import fast_decay_findings
from . import pictures
from .atlas_regions import NativeAtlas, on_tissue
from .regions import labels_of, summarise, usable_regions
from .spaces import registration_name, require_sides
from .step import TISSUE_STEP, Product, Step
from .stored import Stored

_MOST_NAMED = 8  # regions in one finding
_NOTABLE_MISS = 0.3  # of a region; see limits.IN_CSF
_OUTLINE_VOXELS = 100  # across the grid, which suffice to tell what lies deep within the regions


def atlas_step(atlas: Atlas, entities: Mapping[str, str]) -> Step:
    """Return the step that gives an atlas's rows for the acquisition with these ``entities``."""
    image = for_participant(atlas.image, entities)
    tables = filter(None, [atlas.table or table_beside(image), atlas.unsided])
    needs = [TISSUE_STEP, *([registration_name(atlas.space.label)] if atlas.space else [])]
    order = Order(f"Atlas {atlas.title}", needs, files=[image, *tables])
    return Step(order, functools.partial(_make, atlas), {"atlas": [atlas.setting]})


def _make(atlas: Atlas, stored: Stored, product: Product) -> None:
    given, names = read_labels(atlas, stored.names.entities), stored.names
    native = on_tissue(
        given,
        Volume(_placed(given, stored), stored.grid),
        stored.image(names.probability("CSF")) if stored.is_segmented else None,
        read_template(atlas.space) if atlas.space else None,
    )
    regions = usable_regions(native.labels, stored.maps, stored.pool)
    labels = labels_of(regions, native.labels)
    text = f"The regions of {atlas.title} on this head, as the regional table takes them."
    path = names.data(f"seg-{atlas.title}_dseg.nii.gz")
    product.write([OutputImage(path, ready(labels), basic_sidecar(text))])
    named = [(label, native.name_of(label)) for label in sorted({*regions, *native.names} - {0})]
    write_tsv(product.folder / names.data(f"seg-{atlas.title}_dseg.tsv"), ("index", "name"), named)
    product.rows += summarise("atlas", regions, native.names, stored.maps, stored.pool, atlas.title)

    registration = stored.reported(registration_name(given.space)) if given.space else {}
    is_affine = registration.get("Settings", {}).get("normalisation") == "affine"
    product.findings += [*landing(native, is_affine), *_fast_decay(native.labels, stored)]
    product.gallery.add("Regions", pictures.atlas(stored, atlas.title, labels, product.gallery))


def _placed(atlas: Labels, stored: Stored) -> np.ndarray:
    """Return the (Z, Y, X) labels on the grid of the maps."""
    if not atlas.image.grid.matches(stored.grid):  # labels drawn on the very voxels need no world
        require_sides(stored.header.oriented)
        require_sides(atlas.oriented, "the atlas")
    if atlas.space is None:  # the user's own regions may lie anywhere
        return atlas.image.labels_on(stored.grid)
    to_template = stored.transform(atlas.space, stored.series)
    return resample(atlas.image, stored.grid, to_template, stored.threads, True) * stored.brain


def _fast_decay(labels: np.ndarray, stored: Stored) -> Iterator[Finding]:
    """Warn of a decay that is too fast, if there is no brain in which the maps were judged."""
    if stored.brain is None and (too_fast := stored.mask(stored.names.fast_decay)) is not None:
        grid = stored.grid
        region = Volume(labels > 0, grid).thinned(grid.extent / _OUTLINE_VOXELS)
        if region.data.any():
            r2star = Volume(stored.maps["R2star"].values, grid)
            findings = fast_decay_findings(too_fast, r2star, region, is_tabulated=True)
            yield from (finding for finding in findings if finding.level == "warn")


def landing(atlas: NativeAtlas, is_affine: bool) -> Iterator[Finding]:
    """Yield the findings about regions that have missed their tissue."""
    if not atlas.labels.any():
        yield Finding(
            "warn",
            "regions_misplaced",
            f"No region of {atlas.title} lies in {'the brain' if atlas.space else 'the maps'}.",
            "The atlas is in another space than its name says.",
            "Name its space in the file's name, and run again.",
        )
    worst_first = sorted(atlas.missed, key=lambda label: -atlas.missed[label])
    bad = [label for label in worst_first if atlas.missed[label] > _NOTABLE_MISS]
    if not bad:
        return
    named = [f"{atlas.name_of(label)} ({atlas.missed[label]:.0%})" for label in bad[:_MOST_NAMED]]
    more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
    remedy = "Look at them in the report, and leave out those that miss their structure."
    if is_affine:
        remedy = "Run again without --normalisation affine."
    yield Finding(
        limits.IN_CSF.level(100 * atlas.missed[bad[0]]) or "note",
        "regions_misplaced",
        f"Much of these regions of {atlas.title} fell into CSF: {', '.join(named)}{more}.",
        "The atlas does not follow this brain's atrophy, or is in another space. The CSF is left "
        "out of the table, but what remains may be only part of the structure.",
        remedy,
    )
