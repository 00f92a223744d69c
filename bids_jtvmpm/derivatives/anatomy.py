"""The outputs of the steps for human heads: tissues, and maps in template space."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..anatomy.tissues import TISSUES
from ..dataset.images import Header, read_header
from ..pipeline.job import Job
from ..pipeline.results import Results
from ..space.itk import resample
from ..space.volume import Volume
from .images import Image, ready
from .names import MAPS, Names
from .provenance import basic_sidecar, parameter_sidecar


def _in_template(volume: Volume, like: Header, transform: Any) -> np.ndarray:
    """Interpolate once, without mixing in the zeros that mark missing values."""
    share = resample(
        volume.with_data((volume.data != 0).astype(np.float32)), like.grid, transform, 1
    )
    total = resample(volume, like.grid, transform, 1)
    return np.divide(total, share, np.zeros_like(total), where=share > 0.5)


def _template_maps(results: Results, job: Job, names: Names) -> Iterator[Image]:
    grid = results.header.grid
    for name, data in results.maps.items():
        suffix, sidecar = MAPS[name][0], parameter_sidecar(results, job.bids_dir, name)
        for space in job.spaces:
            if normalisation := results.regions.normalisations.get(space.label):
                like, extra = read_header(space.image), {"Normalisation": normalisation.method}
                resolution = f"_res-{space.resolution}" if space.resolution else ""
                if resolution:
                    extra["Resolution"] = (
                        " x ".join(f"{h:g}" for h in like.grid.spacing[::-1]) + " mm"
                    )
                extra["SpatialReference"] = f"templateflow:tpl-{space.name}"
                make = functools.partial(
                    _in_template, Volume(data, grid), like, normalisation.to_head
                )
                yield Image(
                    names.data(f"space-{space.label}{resolution}_{suffix}.nii.gz"),
                    make,
                    sidecar | extra,
                    like,
                )


def _segmentation(results: Results, names: Names) -> Iterator[Image]:
    brain, anatomy, given = (
        results.regions.brain,
        results.regions.anatomy,
        results.acquisition.mask,
    )
    if brain is not None:
        text = (
            f"The mask {given.name}, on this grid."
            if given
            else "Brain mask, from the maps and template priors."
        )
        yield Image(
            names.data("desc-brain_mask.nii.gz"), ready(brain), basic_sidecar(text, Type="Brain")
        )
    if anatomy:
        tissues, source = anatomy.tissues, names.data(f"{MAPS[anatomy.source][0]}.nii.gz")
        sidecar = functools.partial(basic_sidecar, Sources=[f"bids::{source.as_posix()}"])
        yield Image(names.data("dseg.nii.gz"), tissues.labels, sidecar("1 is GM, 2 WM and 3 CSF."))
        for tissue, values in zip(TISSUES, tissues.probabilities, strict=True):
            path = names.data(f"label-{tissue}_probseg.nii.gz")
            yield Image(
                path,
                functools.partial(tissues.volume, values),
                sidecar(f"Probability of {tissue}."),
            )


def anatomy_images(results: Results, job: Job, names: Names) -> list[Image]:
    """Return the mask, the tissues, and the maps in each template that was reached."""
    return [*_segmentation(results, names), *_template_maps(results, job, names)]


def template_transforms(results: Results, names: Names) -> Iterator[tuple[Path, Any]]:
    """Yield the path and the ITK transform for each template, in both directions."""
    native = results.acquisition.series[0].label
    for space, normalisation in results.regions.normalisations.items():
        extension = "h5" if isinstance(normalisation.to_head, sitk.CompositeTransform) else "txt"
        yield names.transform(native, space, extension), normalisation.to_head
        yield names.transform(space, native, extension), normalisation.to_template
