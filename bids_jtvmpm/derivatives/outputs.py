"""Write the images, transforms and tables of one acquisition."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk

from ..anatomy.itk import resample, to_transform
from ..anatomy.regions import COLUMNS
from ..anatomy.tissues import TISSUES
from ..dataset.images import Header, read_header
from ..results import Record, Results
from ..volume import Volume
from .files import write_image, write_json, write_table
from .names import MAPS, Names
from .provenance import basic_sidecar, corrections, map_sidecar, sources

_DESCRIPTIONS = {
    "R1": "Longitudinal relaxation rate.",
    "R2star": "Effective transverse relaxation rate.",
    "MTsat": "Magnetisation transfer saturation.",
    "PD": "Proton density relative to water, calibrated within the brain.",
    "MTR": "Magnetisation transfer ratio.",
    "M0": "Signal amplitude, not calibrated.",
}
_ERROR = (
    "Standard error that thermal noise gives an unregularised fit of this voxel. It is larger than "
    "the noise of a regularised map, and leaves out the prior's bias and errors of B1 and motion."
)


class _Image(NamedTuple):
    """``make`` computes the voxels when their turn comes, so that few are in memory at once."""

    path: Path
    make: Callable[[], np.ndarray]
    sidecar: Record
    like: Header | None = None


def _ready(data: np.ndarray) -> Callable[[], np.ndarray]:
    return lambda: data


def _maps(results: Results, names: Names) -> Iterator[_Image]:
    plan, grid = results.job.acquisition, results.header.grid
    for name, data in results.maps.items():
        suffix, units = MAPS[name]
        sidecar = map_sidecar(
            results, name, f"{_DESCRIPTIONS[name]} 0 marks voxels with no value.", units
        )
        yield _Image(names.data(f"{suffix}.nii.gz"), _ready(data), sidecar)
        if name in results.estimates.errors:
            path = names.data(f"desc-stderr_{suffix}.nii.gz")
            yield _Image(
                path, _ready(results.estimates.errors[name]), sidecar | {"Description": _ERROR}
            )
        for space in results.job.spaces:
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
                yield _Image(
                    names.data(f"space-{space.label}{resolution}_{suffix}.nii.gz"),
                    make,
                    sidecar | extra,
                    like,
                )
    for series, data in zip(plan.series, results.estimates.intercepts, strict=True):
        sidecar = map_sidecar(
            results, "S0", f"Intercept of the {series.label} series.", "arbitrary"
        )
        yield _Image(names.data("S0map.nii.gz", series=series.acq), _ready(data), sidecar)


def _in_template(volume: Volume, like: Header, transform: Any) -> np.ndarray:
    """Interpolate once, without mixing in the zeros that mark missing values."""
    share = resample(
        volume.with_data((volume.data != 0).astype(np.float32)), like.grid, transform, 1
    )
    total = resample(volume, like.grid, transform, 1)
    return np.divide(total, share, np.zeros_like(total), where=share > 0.5)


def _fields(results: Results, names: Names) -> Iterator[_Image]:
    plan, b1 = results.job.acquisition, results.estimates.b1
    common = {"Units": "percent", "SkullStripped": False}
    if plan.transmit and b1 is not None:
        sidecar = basic_sidecar(
            "Actual over nominal flip angle.",
            **common,
            Sources=sources(results, plan.transmit.files()),
            Estimation=corrections(results)["TransmitField"],
        )
        yield _Image(names.data("TB1map.nii.gz", "fmap"), lambda: 100 * b1, sidecar)
    for series, scan, field in zip(
        plan.series, plan.receive, results.calibration.receive, strict=False
    ):
        sidecar = basic_sidecar(
            f"Receive sensitivity during the {series.label} series ({scan.kind}).",
            **common,
            Sources=sources(results, scan.files()),
        )
        make = functools.partial(
            field.gain.with_data(100 * field.gain.data).extended_to, results.header.grid
        )
        yield _Image(names.data("RB1map.nii.gz", "fmap", series.acq), make, sidecar)


def _segmentation(results: Results, names: Names) -> Iterator[_Image]:
    brain, anatomy, given = (
        results.regions.brain,
        results.regions.anatomy,
        results.job.acquisition.mask,
    )
    if brain is not None:
        text = (
            f"The mask {given.name}, on this grid."
            if given
            else "Brain mask, from the maps and template priors."
        )
        yield _Image(
            names.data("desc-brain_mask.nii.gz"), _ready(brain), basic_sidecar(text, Type="Brain")
        )
    if anatomy:
        tissues, source = anatomy.tissues, names.data(f"{MAPS[anatomy.source][0]}.nii.gz")
        sidecar = functools.partial(basic_sidecar, Sources=[f"bids::{source.as_posix()}"])
        yield _Image(names.data("dseg.nii.gz"), tissues.labels, sidecar("1 is GM, 2 WM and 3 CSF."))
        for tissue, values in zip(TISSUES, tissues.probabilities, strict=True):
            path = names.data(f"label-{tissue}_probseg.nii.gz")
            yield _Image(
                path,
                functools.partial(tissues.volume, values),
                sidecar(f"Probability of {tissue}."),
            )


def _transforms(results: Results, names: Names) -> Iterator[tuple[Path, Any]]:
    labels, calibration = (
        [series.label for series in results.job.acquisition.series],
        results.calibration,
    )
    alignments = dict(zip(labels, calibration.motion, strict=True))
    alignments |= {"TB1": calibration.transmit.alignment} if calibration.transmit else {}
    for label, field in zip(labels, calibration.receive, strict=False):
        alignments |= {f"RB1{coil}{label}": one for coil, one in field.alignments.items()}
    for label, alignment in alignments.items():
        if alignment.status in ("moved", "still"):
            yield names.transform(label, labels[0]), to_transform(alignment.matrix)
    for space, normalisation in results.regions.normalisations.items():
        extension = "h5" if isinstance(normalisation.to_head, sitk.CompositeTransform) else "txt"
        yield names.transform(labels[0], space, extension), normalisation.to_head
        yield names.transform(space, labels[0], extension), normalisation.to_template


def write_outputs(results: Results, folder: Path) -> None:
    """Write all but the report under ``folder``, in the layout of the output dataset."""
    names = Names(results.job.acquisition.entities)

    def write(image: _Image) -> None:
        path = folder / image.path
        write_image(path, image.make(), image.like or results.header)
        write_json(path.with_name(path.name.replace(".nii.gz", ".json")), image.sidecar)

    images = [*_maps(results, names), *_fields(results, names), *_segmentation(results, names)]
    with ThreadPoolExecutor(results.job.threads) as pool:
        list(pool.map(write, images))
    for path, transform in _transforms(results, names):
        sitk.WriteTransform(transform, str(folder / path))
    if results.regions.statistics:
        write_table(folder / names.data("stats.tsv"), COLUMNS, results.regions.statistics)
