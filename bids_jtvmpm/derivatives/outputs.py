"""Write the images, transforms and tables of one acquisition."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from ..anatomy.regions import COLUMNS
from ..pipeline.job import Job
from ..pipeline.results import Results
from ..space.itk import to_transform
from .anatomy import anatomy_images, template_transforms
from .files import write_table
from .images import Image, ready, write_images
from .names import MAPS, Names
from .provenance import basic_sidecar, corrections, map_sidecar, parameter_sidecar, sources

_ERROR = (
    "Standard error that thermal noise gives an unregularised fit of this voxel. It is larger than "
    "the noise of a regularised map, and leaves out the prior's bias and errors of B1 and motion."
)


def _maps(results: Results, root: Path, names: Names) -> Iterator[Image]:
    plan = results.acquisition
    for name, data in results.maps.items():
        suffix, sidecar = MAPS[name][0], parameter_sidecar(results, root, name)
        yield Image(names.data(f"{suffix}.nii.gz"), ready(data), sidecar)
        if name in results.estimates.errors:
            path = names.data(f"desc-stderr_{suffix}.nii.gz")
            yield Image(
                path, ready(results.estimates.errors[name]), sidecar | {"Description": _ERROR}
            )
    for series, data in zip(plan.distinct, results.estimates.intercepts, strict=True):
        sidecar = map_sidecar(
            results, root, "S0", f"Intercept of the {series.label} series.", "arbitrary"
        )
        yield Image(names.data("S0map.nii.gz", series=series.acq), ready(data), sidecar)


def _fields(results: Results, root: Path, names: Names) -> Iterator[Image]:
    plan, b1 = results.acquisition, results.estimates.b1
    common = {"Units": "percent", "SkullStripped": False}
    if plan.transmit and b1 is not None:
        sidecar = basic_sidecar(
            "Actual over nominal flip angle.",
            **common,
            Sources=sources(root, plan.transmit.files()),
            Estimation=corrections(results)["TransmitField"],
        )
        yield Image(names.data("TB1map.nii.gz", "fmap"), lambda: 100 * b1, sidecar)
    for series, scan, field in zip(
        plan.series, plan.receive, results.calibration.receive, strict=False
    ):
        sidecar = basic_sidecar(
            f"Receive sensitivity during the {series.label} series ({scan.kind}).",
            **common,
            Sources=sources(root, scan.files()),
        )
        make = functools.partial(
            field.gain.with_data(100 * field.gain.data).extended_to, results.header.grid
        )
        yield Image(names.data("RB1map.nii.gz", "fmap", series.acq), make, sidecar)


def _transforms(results: Results, names: Names) -> Iterator[tuple[Path, Any]]:
    labels, calibration = (
        [series.label for series in results.acquisition.series],
        results.calibration,
    )
    alignments = dict(zip(labels, calibration.motion, strict=True))
    alignments |= {"TB1": calibration.transmit.alignment} if calibration.transmit else {}
    for label, field in zip(labels, calibration.receive, strict=False):
        alignments |= {f"RB1{coil}{label}": one for coil, one in field.alignments.items()}
    for label, alignment in alignments.items():
        if alignment.status in ("moved", "still"):
            yield names.transform(label, labels[0]), to_transform(alignment.matrix)


def write_outputs(results: Results, job: Job, folder: Path) -> None:
    """Write all but the report under ``folder``, in the layout of the output dataset."""
    names, root = Names(results.acquisition.entities), job.bids_dir
    images = [*_maps(results, root, names), *_fields(results, root, names)]
    write_images(
        [*images, *anatomy_images(results, job, names)], folder, results.header, job.threads
    )
    for path, transform in [*_transforms(results, names), *template_transforms(results, names)]:
        sitk.WriteTransform(transform, str(folder / path))
    if results.regions.statistics:
        write_table(folder / names.data("stats.tsv"), COLUMNS, results.regions.statistics)
