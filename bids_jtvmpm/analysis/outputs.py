"""The outputs of the steps for human heads: tissues, and maps in template space."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..anatomy.segmentation.tissues import STEPS, TISSUES
from ..anatomy.templates.spaces import Space
from ..bids.json_files import JsonObject
from ..derivatives.files import write_tsv
from ..derivatives.names import MAPS, Names
from ..derivatives.output_images import OutputImage, ready
from ..geometry.itk import resample
from ..geometry.volume import Volume
from ..images.reading import Header
from ..job import Job
from ..maps.provenance import basic_sidecar, parameter_sidecar
from ..maps.results import Results
from .smoothing import MIN_WEIGHT
from .synthesis import REPETITION_TIME, WEIGHTS

_SMOOTHED_BITS = 12  # of mantissa; the rest is far below the noise, and would not compress


def _uri(path: Path) -> str:
    return f"bids::{path.as_posix()}"


def _in_template(volume: Volume, like: Header, transform: Any) -> np.ndarray:
    """Interpolate once, without mixing in the zeros that mark missing values."""
    share = resample(
        volume.with_data((volume.data != 0).astype(np.float32)), like.grid, transform, 1
    )
    total = resample(volume, like.grid, transform, 1)
    return np.divide(total, share, np.zeros_like(total), where=share > 0.5)


def _space_fields(space: Space, like: Header, results: Results) -> JsonObject:
    size = " x ".join(f"{h:g}" for h in like.grid.spacing[::-1])
    return {
        "SpatialReference": space.uri,
        **({"Resolution": f"{size} mm"} if space.resolution else {}),
        "Normalisation": results.brain.normalisations[space.label].method,
    }


def _template_maps(results: Results, job: Job, names: Names, space: Space) -> Iterator[OutputImage]:
    like, to_head = space.header(), results.brain.normalisations[space.label].to_head
    for name, data in results.maps.items():
        yield OutputImage(
            names.data(f"{space.entities}_{MAPS[name][0]}.nii.gz"),
            functools.partial(_in_template, Volume(data, results.header.grid), like, to_head),
            parameter_sidecar(results, job.bids_dir, name) | _space_fields(space, like, results),
            like,
        )


def _smoothed(results: Results, job: Job, names: Names, space: Space) -> Iterator[OutputImage]:
    if not (smoothed := results.brain.smoothed.get(space)):
        return
    like = space.header()
    fields = _space_fields(space, like, results)
    for tissue, data in smoothed.modulated.items():
        text = f"Volume of {tissue} in the head per volume of the template. It is not smoothed."
        source = names.data(f"label-{tissue}_probseg.nii.gz")
        yield OutputImage(
            names.modulated(space.entities, tissue),
            functools.partial(smoothed.box.pasted, np.rint(data * STEPS) / STEPS),
            basic_sidecar(text, Sources=[_uri(source)]) | fields,
            like,
        )
    for (tissue, name), data in smoothed.maps.items():
        own = {
            "Description": f"Unbiased {name}, smoothed with weights of modulated {tissue}. 0 marks "
            f"voxels whose smoothed weight is below {MIN_WEIGHT}, or rests on under three voxels.",
            "SkullStripped": True,
            "SmoothingFWHM": results.settings.smooth,
        }
        yield OutputImage(
            names.smoothed(space.entities, tissue, name),
            functools.partial(smoothed.box.pasted, data),
            parameter_sidecar(results, job.bids_dir, name) | fields | own,
            like,
            bits=_SMOOTHED_BITS,
        )


def _synthetic(results: Results, names: Names) -> Iterator[OutputImage]:
    if (image := results.brain.synthetic) is not None:
        used = ("R1", "PD" if "PD" in results.maps else "M0")
        terms = " ".join(f"{weight:+g} F({angle} deg)" for angle, weight in WEIGHTS.items())
        sidecar = basic_sidecar(
            f"Synthetic image from {' and '.join(used)}: {terms}, where F is a spoiled gradient "
            f"echo with TR {REPETITION_TIME:g} s and TE 0.",
            SkullStripped=False,
            Sources=[_uri(names.data(f"{MAPS[name][0]}.nii.gz")) for name in used],
        )
        yield OutputImage(names.data("desc-synthetic_T1w.nii.gz"), ready(image), sidecar)


def _segmentation(results: Results, names: Names) -> Iterator[OutputImage]:
    brain, anatomy = results.brain.mask, results.brain.anatomy
    given = results.acquisition.mask
    if brain is not None:
        text = (
            f"The mask {given.name}, on this grid."
            if given
            else "Brain mask, from the maps and template priors."
        )
        yield OutputImage(
            names.data("desc-brain_mask.nii.gz"), ready(brain), basic_sidecar(text, Type="Brain")
        )
    if anatomy:
        sources = [_uri(names.data(f"{MAPS[name][0]}.nii.gz")) for name in anatomy.levels]
        tissues, sidecar = anatomy.tissues, functools.partial(basic_sidecar, Sources=sources)
        yield OutputImage(
            names.data("dseg.nii.gz"),
            tissues.labels,
            sidecar("1 is GM, 2 WM with its lesions, and 3 CSF."),
        )
        for tissue, values in zip(TISSUES, tissues.probabilities, strict=True):
            path = names.data(f"label-{tissue}_probseg.nii.gz")
            yield OutputImage(
                path,
                functools.partial(tissues.volume, values),
                sidecar(f"Probability of {tissue}."),
            )


def _lesions(results: Results, names: Names) -> Iterator[OutputImage]:
    anatomy, given = results.brain.anatomy, results.acquisition.lesion_mask
    if anatomy and anatomy.lesions is not None:
        text = "White matter whose R1 and MTsat are as low as GM's. This is no diagnosis."
        if given:
            text = f"The mask {given.name}, on this grid and within the brain."
        sidecar = basic_sidecar(text, Type="Lesion")
        yield OutputImage(names.data("label-L_mask.nii.gz"), ready(anatomy.lesions), sidecar)


def _atlases(results: Results, names: Names) -> Iterator[OutputImage]:
    for atlas in results.brain.atlases:
        text = f"The regions of {atlas.title} on this head."
        path = names.data(f"seg-{atlas.title}_dseg.nii.gz")
        yield OutputImage(path, ready(atlas.labels), basic_sidecar(text))


def write_region_names(results: Results, names: Names, folder: Path) -> None:
    """Write the table of names beside each atlas."""
    for atlas in results.brain.atlases:
        labels = sorted({*atlas.present(), *atlas.names} - {0})
        rows = [(label, atlas.name_of(label)) for label in labels]
        write_tsv(folder / names.data(f"seg-{atlas.title}_dseg.tsv"), ("index", "name"), rows)


def anatomy_images(results: Results, job: Job, names: Names) -> list[OutputImage]:
    """Return the masks, the tissues, the atlases, and the maps in each template reached."""
    images = [*_segmentation(results, names), *_lesions(results, names)]
    images += [*_atlases(results, names), *_synthetic(results, names)]
    for space in job.spaces:
        if space.label in results.brain.normalisations:
            images += _template_maps(results, job, names, space)
            images += _smoothed(results, job, names, space)
    return images


def template_transforms(results: Results, names: Names) -> Iterator[tuple[Path, Any]]:
    """Yield the path and the ITK transform for each template, in both directions."""
    native = results.acquisition.series[0].label
    for space, normalisation in results.brain.normalisations.items():
        extension = "h5" if isinstance(normalisation.to_head, sitk.CompositeTransform) else "txt"
        yield names.transform(native, space, extension), normalisation.to_head
        yield names.transform(space, native, extension), normalisation.to_template
